// A reloaded notebook draws its outputs before it has reached the kernel, so this is repeated.
// Each output loads Bokeh anew, and only those in the last one's index get the kernel's messages.
const ask = () => {
  if (data.answered || Date.now() > (state.drawn ??= Date.now()) + 60_000) return
  Bokeh.index.add(view.root)
  data.asked = Date.now()
  setTimeout(ask, 500)
}
ask()
