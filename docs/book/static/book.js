// A formula that is still a little too wide for the screen is set smaller. Below this share of its size it scrolls instead.
const SMALLEST = 0.62;

function fitFormulas() {
  for (const block of document.querySelectorAll(".bd-article div.math")) {
    block.style.fontSize = "";
    const share = block.clientWidth / block.scrollWidth;
    if (share < 1) block.style.fontSize = `${100 * Math.max(0.98 * share, SMALLEST)}%`;
  }
}

window.addEventListener("load", () => window.MathJax?.startup?.promise.then(fitFormulas));
window.addEventListener("resize", fitFormulas);
