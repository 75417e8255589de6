// Puts an excerpt under each search result. excerpts.py stores the text of each page, and says why it does.
const EXCERPT_LENGTH = 240; // characters
const LEAD_IN = 80; // characters before the first match

// Without accents, so that Nasell matches Nåsell.
const bare = (text) => text.normalize("NFD").replace(/\p{Mark}/gu, "").toLowerCase();
const wordsOf = (text) => text.match(/[\p{Letter}\p{Number}_]+/gu) ?? [];

// The part of a word that its other forms share: "clos" for "closing". Stemmer and stopwords come with Sphinx's search.
function root(word) {
  const stem = new Stemmer().stemWord(word);
  while (!stem.startsWith(word)) word = word.slice(0, -1);
  return word;
}

// The first of the passages that match the most words of the query. The whole phrase counts for one more.
function bestPassage(passages, query, roots) {
  const scores = passages.map(bare).map((text) => {
    const words = wordsOf(text);
    return roots.filter((start) => words.some((word) => word.startsWith(start))).length + text.includes(query);
  });
  return passages[scores.indexOf(Math.max(...scores))];
}

// A paragraph with the part of the passage around its first match, and with every match highlighted.
function excerpt(passage, roots) {
  const matches = (word) => roots.some((start) => bare(word).startsWith(start));
  const firstMatch = passage.indexOf(wordsOf(passage).find(matches) ?? "");
  const start = passage.lastIndexOf(" ", firstMatch - LEAD_IN) + 1;
  const end = passage.indexOf(" ", start + EXCERPT_LENGTH);
  const text = (start ? "… " : "") + (end < 0 ? passage.slice(start) : `${passage.slice(start, end)} …`);
  const paragraph = Object.assign(document.createElement("p"), { className: "context" });
  for (const piece of text.split(/([\p{Letter}\p{Number}_]+)/u)) {
    const highlight = Object.assign(document.createElement("span"), { className: "highlighted", textContent: piece });
    paragraph.append(matches(piece) ? highlight : piece);
  }
  return paragraph;
}

function addExcerpt(result) {
  const query = bare(new URLSearchParams(location.search).get("q")).trim();
  const ignored = new Set(stopwords);
  const roots = wordsOf(query).filter((word) => !ignored.has(word)).map(root);
  const [address, anchor] = result.querySelector("a").getAttribute("href").split("#");
  const script = document.createElement("script");
  script.src = `_excerpts/${address.replace(/\.html$/, ".js")}`;
  script.onload = () => {
    const passage = anchor ? script.page.openings[anchor] : bestPassage(script.page.passages, query, roots);
    if (passage) result.append(excerpt(passage, roots)); // a name in the reference has none, as Sphinx describes it
  };
  document.head.append(script);
}

window.addEventListener("DOMContentLoaded", () => {
  const results = document.querySelector(".bd-search-container #search-results"); // only the search page has it
  if (!results) return;
  // Sphinx lists the results one by one, and may have listed the first already.
  function quoteNewResults() {
    for (const result of results.querySelectorAll("li:not(.quoted)")) {
      result.classList.add("quoted");
      addExcerpt(result);
    }
  }
  quoteNewResults();
  new MutationObserver(quoteNewResults).observe(results, { childList: true, subtree: true });
});
