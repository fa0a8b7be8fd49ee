// Makes the text follow the switches, and starts the viewer.

const atlas = JSON.parse(byId("atlas").textContent), views = await unpackJson(atlas.views);

function showViews(changed) {
  for (const part of document.querySelectorAll("[data-view]")) {
    const { switches, texts } = views[part.dataset.view];
    // These texts were escaped by the same template as the rest of the page.
    if (texts && switches.includes(changed)) {
      part.innerHTML = texts[switches.reduce((sum, id) => sum * byId(id).length + byId(id).selectedIndex, 0)];
    }
  }
}

for (const id of ["threshold", "period"]) {
  byId(id).addEventListener("change", () => showViews(id));
  // A browser may bring back the choices of an earlier visit.
  if (byId(id).selectedIndex) showViews(id);
}
byId("switches").hidden = false;
await startViewer(atlas);

let openedForPaper = [];
addEventListener("beforeprint", () => {
  openedForPaper = [...document.querySelectorAll("details:not([open], .minor)")];
  for (const details of openedForPaper) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of openedForPaper) details.open = false;
});
