// Pan and zoom for an SVG, by pointer, wheel and keys.

const labelScale = 0.4; // below this, text is too small to read

export function camera(canvas, world) {
  // The point of the world that is at the centre, and the scale.
  let x = 0, y = 0, scale = 1, bounds = null, steered = false, dragged = 0;

  function apply() {
    world.setAttribute("transform", `translate(${canvas.clientWidth / 2} ${canvas.clientHeight / 2}) scale(${scale}) translate(${-x} ${-y})`);
    world.classList.toggle("far", scale < labelScale);
  }
  function pan(dx, dy) {
    [x, y, steered] = [x - dx / scale, y - dy / scale, true];
    apply();
  }
  // zoom keeps still the point that is dx and dy from the centre.
  function zoom(factor, dx = 0, dy = 0) {
    const next = Math.min(4, Math.max(0.02, scale * factor));
    factor = next / scale;
    scale = next;
    pan(dx * (1 - factor), dy * (1 - factor));
  }
  function frame(points) {
    if (!points?.length) return;
    const xs = points.map((p) => p.x), ys = points.map((p) => p.y);
    const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    [x, y] = [(left + right) / 2, (top + bottom) / 2 + 15];
    scale = Math.max(0.02, Math.min(1.35, canvas.clientWidth / (right - left + 160), canvas.clientHeight / (bottom - top + 150)));
    apply();
  }
  function fit() {
    steered = false;
    frame(bounds);
  }

  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    const box = canvas.getBoundingClientRect();
    zoom(Math.exp(-event.deltaY / 500), event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2);
  }, { passive: false });
  canvas.addEventListener("pointerdown", () => { dragged = 0; });
  canvas.addEventListener("pointermove", (event) => {
    if (event.buttons !== 1) return;
    dragged += Math.abs(event.movementX) + Math.abs(event.movementY);
    if (dragged > 4) pan(event.movementX, event.movementY);
  });
  // The end of a drag is not a click.
  canvas.addEventListener("click", (event) => { if (dragged > 4) event.stopImmediatePropagation(); }, true);
  const keys = {
    ArrowLeft: () => pan(60, 0), ArrowRight: () => pan(-60, 0), ArrowUp: () => pan(0, 60), ArrowDown: () => pan(0, -60),
    "+": () => zoom(1.3), "=": () => zoom(1.3), "-": () => zoom(1 / 1.3), 0: fit,
  };
  canvas.addEventListener("keydown", (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  });
  new ResizeObserver(() => (steered ? apply() : fit())).observe(canvas);

  return {
    zoom, fit,
    // bound says what fit shows. The picture follows it until the user moves it.
    bound(points) {
      bounds = points;
      if (!steered) fit();
    },
    show(points) {
      steered = true;
      frame(points);
    },
  };
}
