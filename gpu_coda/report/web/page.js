// What the page does outside the viewer.
"use strict";

// Folded sections are printed open. The style sheet does this too, where the browser lets it.
let openedForPrint = [];
addEventListener("beforeprint", () => {
  openedForPrint.push(...document.querySelectorAll("details:not([open])"));
  for (const details of openedForPrint) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of openedForPrint) details.open = false;
  openedForPrint = [];
});

// A figure fits the screen, and a tap shows it at full size round that point.
for (const image of document.querySelectorAll("figure img")) {
  image.addEventListener("click", ({ offsetX }) => {
    const share = offsetX / image.clientWidth;
    image.classList.toggle("enlarged");
    image.parentElement.scrollLeft = share * image.clientWidth - image.parentElement.clientWidth / 2;
  });
}

for (const button of document.querySelectorAll("[data-copy]")) {
  button.addEventListener("click", async () => {
    const source = document.getElementById(button.dataset.copy);
    getSelection().selectAllChildren(source);
    try {
      await navigator.clipboard.writeText(source.innerText);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected: now copy it";
    }
  });
}
