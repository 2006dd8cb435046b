// Fills an address form's list of regions when a country is chosen.
document.addEventListener("change", async ({ target }) => {
  const regions = target.name === "country" && target.form.querySelector("[data-regions]");
  if (!regions) return;
  const country = target.value;
  regions.replaceChildren(new Option("None", ""));
  const answer = await fetch(`${regions.dataset.regions}?${new URLSearchParams({ country })}`);
  const listed = (await answer.json()).regions.map(([value, name]) => new Option(name, value));
  // Another country may have been chosen while the request was under way.
  if (target.value === country) regions.replaceChildren(new Option("None", ""), ...listed);
});
