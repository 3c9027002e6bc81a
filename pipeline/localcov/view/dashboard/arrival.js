// A reloaded notebook draws its outputs before it has reached the kernel, so this is repeated.
const drawn = Date.now()
const tell = () => {
  if (data.heard >= drawn || Date.now() > drawn + 60_000) return
  data.sent = [drawn, Date.now()]
  setTimeout(tell, 500)
}
tell()
