// The tier editor's extra rows, the price preview, and reloading while an import runs.
document.addEventListener("click", ({ target }) => {
  if (!target.matches("[data-add-row]")) return;
  const row = target.previousElementSibling.cloneNode(true);
  row.querySelectorAll("input").forEach((input) => (input.value = ""));
  target.before(row);
  row.querySelector("input").focus();
});

document.addEventListener("DOMContentLoaded", () => {
  if (document.querySelector("[data-reload]")) setTimeout(() => location.reload(), 1500);

  const preview = document.querySelector("[data-preview]");
  if (!preview) return;
  const form = preview.closest("form");
  const quantity = preview.querySelector("input");
  let latest = 0;
  quantity.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  form.addEventListener("input", async () => {
    if (!quantity.value) return;
    const asked = ++latest;
    const body = new FormData(form);
    body.set("quantity", quantity.value);
    if (preview.dataset.currency) body.set("currency", preview.dataset.currency);
    const { text } = await (await fetch(preview.dataset.preview, { method: "POST", body })).json();
    if (asked === latest) preview.querySelector("output").textContent = text;
  });
});
