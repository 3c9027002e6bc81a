// The body of the function that draws the table. `data` holds the parameters of `Table`.
const MOST_SHOWN = 200

const top = add(box, "div", {className: "field search"})
add(top, "label", {htmlFor: "search", textContent: "Search"})
const search = add(top, "input", {id: "search", type: "text", oninput: () => state.show()})
const count = add(top, "span", {className: "note"})
const table = add(add(box, "div", {className: "rows"}), "table")
let columns = [], sorted = -1, sign = 1

const text = (cell, {label}) => {
  if (typeof cell != "number") return cell ?? "–"
  if (Number.isInteger(cell) && label) return String(cell)
  const digits = {maximumSignificantDigits: label ? 8 : 4, maximumFractionDigits: 0}
  return cell.toLocaleString("en-US", {...digits, roundingPriority: "morePrecision"})
}
const names = new Intl.Collator("en", {numeric: true})
const before = (a, b) => {
  if (a == null || b == null) return (a == null) - (b == null)
  return sign * (typeof a == "number" ? a - b : names.compare(a, b))
}

state.show = () => {
  const wanted = search.value.toLowerCase()
  const has = (row) =>
    columns.some((c) => c.label && String(c.cells[row]).toLowerCase().includes(wanted))
  const rows = [...(columns[0]?.cells.keys() ?? [])].filter((row) => !wanted || has(row))
  if (sorted >= 0) rows.sort((a, b) => before(columns[sorted].cells[a], columns[sorted].cells[b]))
  const shown = rows.slice(0, MOST_SHOWN)
  if (!shown.includes(data.row) && rows.includes(data.row)) shown.unshift(data.row)
  count.textContent = `${shown.length} of ${rows.length.toLocaleString("en-US")} rows`

  table.replaceChildren()
  const head = add(table, "tr")
  columns.forEach(({title}, at) => {
    add(head, "th", {textContent: title + (at != sorted ? "" : sign > 0 ? " ▲" : " ▼")}).onclick =
      () => ((sign = at == sorted ? -sign : 1), (sorted = at), state.show())
  })
  for (const row of shown) {
    const line = add(table, "tr", {onclick: () => (data.row = row)})
    for (const column of columns) add(line, "td", {textContent: text(column.cells[row], column)})
    if (row != data.row) continue
    line.className = "chosen"
    const {scrollTop, clientHeight} = table.parentNode
    if (line.offsetTop < scrollTop || line.offsetTop > scrollTop + clientHeight - 30)
      table.parentNode.scrollTop = line.offsetTop - clientHeight / 2
  }
}
state.load = () => {
  columns = [...data.names, ...data.columns, ...data.labels].map((text) => JSON.parse(text))
  state.show()
}
state.load()
