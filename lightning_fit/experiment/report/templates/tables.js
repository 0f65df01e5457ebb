// A click on a heading sorts by that column, and another reverses the order. Empty cells stay at the bottom.
const collator = new Intl.Collator("en", { numeric: true });

for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => {
    const heading = button.parentElement;
    const body = heading.closest("table").tBodies[0];
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");

    const numeric = heading.classList.contains("number");
    const entries = [...body.rows].map((row) => {
      const cell = row.cells[heading.cellIndex];
      const key = numeric ? parseFloat(cell.dataset.value) : cell.dataset.value;
      return { row, key, empty: numeric ? Number.isNaN(key) : key === "" };
    });
    const compare = numeric ? (a, b) => a - b : collator.compare;
    entries.sort((a, b) => (a.empty || b.empty ? a.empty - b.empty : sign * compare(a.key, b.key)));
    body.append(...entries.map((entry) => entry.row));
  });
}

// A table that is wider than the page says how many of its columns are out of view.
for (const frame of document.querySelectorAll(".scroll")) {
  const sign = frame.previousElementSibling;
  const update = () => {
    const edge = frame.getBoundingClientRect().right + 1;
    const count = [...frame.querySelectorAll("th")].filter((th) => th.getBoundingClientRect().right > edge).length;
    sign.hidden = frame.scrollWidth <= frame.clientWidth + 1;
    sign.textContent = count ? `Scroll for ${count} more column${count > 1 ? "s" : ""} \u2192` : "\u2190 Scroll back";
    frame.classList.toggle("cut", count > 0);
    frame.classList.toggle("scrolled", frame.scrollLeft > 0);
  };
  update();
  frame.addEventListener("scroll", update, { passive: true });
  new ResizeObserver(update).observe(frame);
}
