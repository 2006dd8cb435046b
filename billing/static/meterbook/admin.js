// The admin's small interactions: the menu on a phone, adding rows to the tier editor, the currency shown beside
// amounts, the price calculator, and reloading the page while an import runs.

// Opens or closes the menu, or adds an empty copy of the last row.
document.addEventListener("click", ({ target }) => {
  if (target.matches(".mb-menu")) target.ariaExpanded = target.ariaExpanded === "false";
  if (!target.matches("[data-add-row]")) return;
  const row = target.previousElementSibling.cloneNode(true);
  row.querySelectorAll("input").forEach((input) => (input.value = ""));
  target.before(row);
  row.querySelector("input").focus();
});

// Returns the unit of a form's amounts: "%" for a percentage, or else the chosen currency or the product's.
function unitOf({ kind, currency, product }) {
  if (kind) return kind.value === "FIXED" ? currency.value : "%";
  return currency?.value ?? JSON.parse(product?.dataset.currencies ?? "{}")[product?.value];
}

// Updates the unit beside each amount, when a field that decides it has changed.
function showUnit({ target: { form, name } }) {
  const unit = ["kind", "currency", "product"].includes(name) && unitOf(form.elements);
  if (unit) form.querySelectorAll("[data-unit]").forEach((label) => (label.textContent = unit));
}

// Asks the server what the typed quantity would cost, whenever the form changes. Requests are numbered, so that
// a slow answer cannot overwrite a newer one.
function startCalculator(box) {
  const form = box.closest("form");
  const quantity = box.querySelector("#preview-quantity");
  let latest = 0;
  quantity.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  form.addEventListener("input", async (event) => {
    showUnit(event);
    if (!quantity.value) return;
    const asked = ++latest;
    const body = new FormData(form);
    body.set("quantity", quantity.value);
    body.set("currency", form.querySelector("[data-unit]")?.textContent ?? "");
    const { text } = await (await fetch(box.dataset.preview, { method: "POST", body })).json();
    if (asked === latest) box.querySelector("output").textContent = text;
  });
}

document.addEventListener("change", showUnit);
document.addEventListener("DOMContentLoaded", () => {
  if (document.querySelector("[data-reload]")) setTimeout(() => location.reload(), 1500);
  document.querySelectorAll("[data-preview]").forEach(startCalculator);
  document.querySelectorAll("div .material-symbols-outlined").forEach((icon) => (icon.ariaHidden = true));
});

// The theme's script would write a chosen file's name into the nearest text field, so the event is stopped
// before it gets there.
addEventListener("change", (event) => event.target.matches(".mb-input[type=file]") && event.stopPropagation(), true);
