const switches = document.querySelectorAll("select[data-switch]");
function show() {
  for (const control of switches) {
    const key = control.dataset.switch;
    for (const view of document.querySelectorAll(`[data-${key}]`)) {
      view.hidden = view.dataset[key] !== control.value;
    }
  }
}
for (const control of switches) control.addEventListener("change", show);
show();
