// Turns the wheel, mouse, fingers and keys into zoom(factor, at), pan(across, down), reset() and point(at).

function listenForGestures(canvas, { zoom, pan, reset, point, isWhole }) {
  const held = new Map(), centre = () => [canvas.clientWidth / 2, canvas.clientHeight / 2];
  function within(event) {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }
  function grip() {
    const [one, other = one] = held.values();
    return { at: [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2], span: Math.hypot(one[0] - other[0], one[1] - other[1]) };
  }
  canvas.addEventListener("wheel", (event) => {
    // With the whole map in view, the wheel goes on down the page.
    if (event.deltaY >= 0 && isWhole() && !event.ctrlKey) return;
    event.preventDefault();
    zoom(2 ** (-event.deltaY / (event.deltaMode ? 8 : event.ctrlKey ? 100 : 250)), within(event));
  }, { passive: false });
  canvas.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    held.set(event.pointerId, within(event));
    point(within(event));
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!held.has(event.pointerId)) return point(within(event));
    const before = grip();
    held.set(event.pointerId, within(event));
    const after = grip();
    pan(after.at[0] - before.at[0], after.at[1] - before.at[1]);
    if (before.span && after.span) zoom(after.span / before.span, after.at);
  });
  for (const name of ["pointerup", "pointercancel"]) canvas.addEventListener(name, (event) => held.delete(event.pointerId));
  // One finger may scroll the page. Two belong to the map.
  canvas.addEventListener("touchmove", (event) => {
    if (event.touches.length > 1 && event.cancelable) event.preventDefault();
  }, { passive: false });
  canvas.addEventListener("dblclick", (event) => zoom(2, within(event)));

  const closer = () => zoom(2, centre()), further = () => zoom(0.5, centre());
  const keys = {
    "+": closer, "=": closer, "-": further, 0: reset,
    ArrowLeft: () => pan(30, 0), ArrowRight: () => pan(-30, 0), ArrowUp: () => pan(0, 30), ArrowDown: () => pan(0, -30),
  };
  canvas.addEventListener("keydown", (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
    point(centre());
  });
  for (const [id, action] of [["zoom-in", closer], ["zoom-out", further], ["zoom-all", reset]]) {
    document.getElementById(id).addEventListener("click", action);
  }
}
