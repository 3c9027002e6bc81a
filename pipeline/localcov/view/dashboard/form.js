// The body of the function that draws the form. `data` holds the parameters of `Form`.
const read = (parameter) => JSON.parse(parameter[0] ?? "{}")
const spec = read(data.spec)

const fields = add(form, "fieldset")
const inputs = {}
for (const {key, label, value, choices, fixed} of spec.fields) {
  const box = add(fields, "div", {className: "field"})
  add(box, "label", {htmlFor: key, textContent: label})
  const type = typeof value == "boolean" ? "checkbox" : "text"
  inputs[key] = add(box, choices ? "select" : "input", {id: key, disabled: fixed})
  if (choices) choices.forEach((choice) => inputs[key].add(new Option(choice, choice)))
  else inputs[key].type = type
}
const property = (input) => (input.type == "checkbox" ? "checked" : "value")
const values = () =>
  Object.fromEntries(Object.entries(inputs).map(([key, input]) => [key, input[property(input)]]))
const enter = (given) => {
  for (const [key, value] of Object.entries(given)) inputs[key][property(inputs[key])] = value
  for (const {key, method} of spec.fields)
    inputs[key].parentNode.hidden = method != "" && method != inputs.estimator.value
}

let copyAfter = Infinity
const send = (action) => {
  const time = Date.now()
  if (action == "copy") copyAfter = time
  data.sent = [JSON.stringify({action, time, values: values()})]
}
const buttons = {}
const command = Object.assign(document.createElement("div"), {className: "command"})
for (const [action, textContent] of Object.entries(spec.buttons)) {
  if (action == "copy") form.append(command)
  buttons[action] = add(form, "button", {type: "button", className: action, textContent})
  buttons[action].onclick = (click) => click.detail < 2 && send(action)
}
form.onsubmit = () => false
form.onchange = () => {
  if (inputs.out && Object.values(spec.outputs).includes(inputs.out.value))
    inputs.out.value = spec.outputs[inputs.estimator.value]
  enter({})
  send("edit")
}

state.show = () => {
  const news = read(data.news)
  enter(news.running ?? {})
  fields.disabled = Boolean(news.running)
  command.textContent = news.command
  for (const [action, button] of Object.entries(buttons)) {
    button.hidden = !news.offered.includes(action)
    if (action != "copy") button.disabled = fields.disabled != (action == "cancel")
  }
  if (news.answers >= copyAfter) {
    copyAfter = Infinity
    getSelection().selectAllChildren(command)
    navigator.clipboard?.writeText(news.command)
  }
}
enter(read(data.sent).values ?? Object.fromEntries(spec.fields.map((f) => [f.key, f.value])))
state.show()
send("hello")
