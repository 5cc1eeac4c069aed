// Plays a block's steps frame by frame, and tells when each reached the screen.

const FLASH_MS = 100;

// `report(at, wait)` gets seconds on the page's clock. Returns the function that stops the block.
export function play({ steps, patch }, paint, report) {
  const corner = document.getElementById("patch");
  corner.hidden = !patch;
  let next = 0, dueAt = 0, darkAt = 0, drawnAt = null, lastFrame = null, request;
  let period = 1000 / 60;

  function frame(time) {
    // What was drawn in the last frame goes to the screen as this one begins.
    if (drawnAt !== null) {
      report(Math.max(time, drawnAt) / 1000, Math.max(time - drawnAt, 0) / 1000);
      drawnAt = null;
    }
    if (next === steps.length) return;
    // A dropped frame says nothing of the screen's rate.
    if (lastFrame !== null) period += 0.1 * (Math.min(time - lastFrame, 1.5 * period) - period);
    lastFrame = time;
    const nearest = time + period / 2;
    if (nearest >= dueAt) {
      const { scene, seconds, flash } = steps[next++];
      paint(scene);
      drawnAt = performance.now();
      // Counting from this frame, a late step never shortens the next.
      dueAt = time + 1000 * seconds;
      if (flash) darkAt = time + FLASH_MS;
    }
    corner.classList.toggle("lit", nearest < darkAt);
    request = requestAnimationFrame(frame);
  }

  paint(steps[0].scene);
  request = requestAnimationFrame(frame);
  return () => cancelAnimationFrame(request);
}
