const table = document.getElementById("scans");
const headings = [...table.tHead.rows[0].cells];
const names = new Intl.Collator("en", { numeric: true });

headings.forEach((heading, column) => {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const rows = [...table.tBodies[0].rows].sort((first, second) => {
      const [a, b] = [first.cells[column], second.cells[column]];
      const [x, y] = [a.dataset.value, b.dataset.value];
      // Empty cells go last, whichever way the rest runs.
      if (x === "" || y === "") return (x === "") - (y === "");
      if (x === undefined || y === undefined) return sign * names.compare(a.textContent, b.textContent);
      return sign * (x - y);
    });
    rows.forEach((row) => table.tBodies[0].append(row));
  });
});
