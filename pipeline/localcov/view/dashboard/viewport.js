// Runs whenever a map's ranges `x` and `y`, or the size of its `plot`, change. `flat` holds one over
// the aspect at even steps from `bottom` to `top`.
// A degree of longitude shrinks towards a pole, and a window may change its shape. So the view
// keeps its centre and height, and gets the width that makes the ground look true.
const flatness = (at) => {
  const last = flat.length - 1
  const place = Math.min(Math.max((at - bottom) / (top - bottom), 0), 1) * last
  const below = Math.min(Math.floor(place), last - 1)
  return flat[below] + (place - below) * (flat[below + 1] - flat[below])
}
const settle = () => {
  if (plot.properties.inner_width.is_unset || plot.inner_width < 50) return
  const [width, height] = [plot.inner_width, plot.inner_height]
  const fitted = ([x0, x1, y0, y1]) => {
    const [cx, cy] = [(x0 + x1) / 2, (y0 + y1) / 2], f = flatness(cy)
    const half = Math.max((x1 - x0) / width, (y1 - y0) / f / height) / 2
    return [cx - half * width, cx + half * width, cy - half * height * f, cy + half * height * f]
  }
  const [asked, ...start] = y.tags, home = fitted(start), middle = (x.start + x.end) / 2
  let view = [x.start, x.end, y.start, y.end]
  const level = fitted([middle, middle, y.start, y.end])
  const at_home = [x.reset_start, x.reset_end, y.reset_start, y.reset_end]
    .every((edge, index) => edge == view[index])
  if (at_home || asked != (plot.asked ?? 0)) view = home
  else if (Math.abs((level[1] - level[0]) / (x.end - x.start) - 1) > 0.01) view = level
  plot.asked = asked
  x.setv({start: view[0], end: view[1], reset_start: home[0], reset_end: home[1]})
  y.setv({start: view[2], end: view[3], reset_start: home[2], reset_end: home[3]})
  const report = [...view, width, height]
  if (plot.reported != String(report)) plot.tags = [Date.now(), ...report]
  plot.reported = String(report)
}
clearTimeout(plot.resting)
plot.resting = setTimeout(settle, 100)  // A new picture is asked for once the view rests.
