"use strict";

// Every slice of a map is on one sheet, so showing a slice only moves a window.
function show(viewer, planes, planeIndex, slice) {
  const plane = planes[planeIndex];
  for (const picture of viewer.querySelectorAll("[data-windows]")) {
    const [left, width, height, aspect] = JSON.parse(picture.dataset.windows)[planeIndex];
    picture.setAttribute("viewBox", `${left} ${slice * height} ${width} ${height}`);
    picture.parentNode.setAttribute("viewBox", `0 0 ${1000 * aspect} 1000`);
  }
  viewer.querySelectorAll(".side").forEach((side, k) => {
    side.textContent = plane.sides[k % 4];
  });
  viewer.querySelectorAll(".planes button").forEach((button, k) => {
    button.setAttribute("aria-pressed", k === planeIndex);
  });
  const slider = viewer.querySelector("input");
  slider.max = plane.slices.length - 1;
  slider.value = slice;
  slider.disabled = plane.slices.length === 1;
  slider.setAttribute("aria-valuetext", plane.slices[slice]);
  viewer.querySelector("output").textContent = plane.slices[slice];
}

function connect(planes, gallery) {
  const viewers = document.querySelectorAll(`[data-gallery="${gallery}"]`);
  const slices = planes.map((plane) => plane.start);
  let current = 0;
  const update = () => viewers.forEach((viewer) => show(viewer, planes, current, slices[current]));
  for (const viewer of viewers) {
    viewer.querySelector(".controls").hidden = false;
    viewer.querySelector("input").addEventListener("input", (event) => {
      slices[current] = Number(event.target.value);
      update();
    });
    for (const button of viewer.querySelectorAll(".planes button")) {
      button.addEventListener("click", () => {
        current = Number(button.value);
        update();
      });
    }
    viewer.querySelector(".enlarge").addEventListener("click", (event) => {
      event.target.setAttribute("aria-pressed", viewer.classList.toggle("large"));
    });
  }
  update();
}

function unfoldForPrinting() {
  const folded = document.querySelectorAll("details:not([open])");
  folded.forEach((details) => (details.open = true));
  const fold = () => folded.forEach((details) => (details.open = false));
  addEventListener("afterprint", fold, { once: true });
}

JSON.parse(document.getElementById("planes").textContent).forEach(connect);
addEventListener("beforeprint", unfoldForPrinting);
