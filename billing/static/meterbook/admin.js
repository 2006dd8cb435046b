// The menu on a phone, the tier editor's extra rows, amounts' currency, the price calculator, and an import's progress.
document.addEventListener("click", ({ target }) => {
  if (target.matches(".mb-menu")) target.ariaExpanded = target.ariaExpanded === "false";
  if (!target.matches("[data-add-row]")) return;
  const row = target.previousElementSibling.cloneNode(true);
  row.querySelectorAll("input").forEach((input) => (input.value = ""));
  target.before(row);
  row.querySelector("input").focus();
});

function unitOf({ kind, currency, product }) {
  if (kind) return kind.value === "FIXED" ? currency.value : "%";
  return currency?.value ?? JSON.parse(product?.dataset.currencies ?? "{}")[product?.value];
}

function showUnit({ target: { form, name } }) {
  const unit = ["kind", "currency", "product"].includes(name) && unitOf(form.elements);
  if (unit) form.querySelectorAll("[data-unit]").forEach((label) => (label.textContent = unit));
}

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

// The theme's script would write a chosen file's name into the nearest text field.
addEventListener("change", (event) => event.target.matches(".mb-input[type=file]") && event.stopPropagation(), true);
