// One view of a BokehPane: builds the document, then applies the latest value of each changed property.

// The page often shares its cores with the simulation, so a costly frame is followed by a rest.
const REST_PER_COST = 6;
const LONGEST_REST = 1000; // ms
const ATTENTION = 1500; // ms after a click or a key, during which there is no rest
const TOUCHES = ["pointerup", "keydown"];

const nextFrame = () => new Promise(requestAnimationFrame);

async function loaded(version) {
  while (!window.Bokeh?.[version]) {
    await new Promise((done) => window.addEventListener("stochcont-bokeh", done, { once: true }));
  }
  return window.Bokeh[version];
}

// A canvas does not follow CSS, so the theme's colours are copied into the models.
function applyTheme(doc) {
  const css = getComputedStyle(document.body);
  const colour = (name, otherwise) => css.getPropertyValue(name).trim() || otherwise;
  const paper = colour("--jp-layout-color0", "white");
  const ink = colour("--jp-ui-font-color1", "#333333");
  const set = (model, names, value) => {
    for (const name of names) if (name in model.properties) model.setv({ [name]: value });
  };
  for (const model of doc.all_models) {
    set(model, ["background_fill_color", "border_fill_color"], paper);
    set(model, ["axis_label_text_color", "major_label_text_color", "label_text_color"], ink);
    if (model.type === "Title") set(model, ["text_color"], ink);
    if (model.name === "ink") set(model.glyph, ["text_color", "line_color"], ink);
  }
}

function copyOf(view) {
  return view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength);
}

function render({ model, el }) {
  let Bokeh, doc, views, built, applied;
  let removed = false;
  let waiting = false;
  let restUntil = 0;
  let touched = 0;
  let queue = Promise.resolve();

  function destroy() {
    if (!doc) return;
    for (const view of [...views]) view.remove();
    doc.clear();
    Bokeh.documents.splice(Bokeh.documents.indexOf(doc), 1);
    el.replaceChildren();
    doc = null;
  }

  function patch() {
    const events = [];
    const buffers = new Map();
    for (const [name, frame] of Object.entries(model.get("_frames"))) {
      if (applied[name] === frame) continue;
      applied[name] = frame;
      const slot = model.get(name);
      events.push(JSON.parse(slot.event));
      for (const [id, view] of Object.entries(slot.buffers)) buffers.set(id, copyOf(view));
    }
    if (events.length) doc.apply_json_patch({ events }, buffers);
  }

  // Python rings the tapped point, so the selection is dropped at once and the same point can be tapped again.
  function reportTaps(source) {
    source.selected.properties.indices.change.connect(() => {
      const [row] = source.selected.indices;
      if (row === undefined) return;
      model.send({ source: source.name, row });
      setTimeout(() => source.selected.clear());
    });
  }

  async function build() {
    destroy();
    built = model.get("_document");
    applied = {};
    doc = Bokeh.require("document").Document.from_json(JSON.parse(built));
    patch();
    applyTheme(doc);
    for (const source of doc.all_models) if (source.type === "ColumnDataSource") reportTaps(source);
    const cells = doc.roots().map((root) => {
      const cell = document.createElement("div");
      cell.dataset.figure = root.name ?? "";
      return cell;
    });
    el.append(...cells);
    views = [];
    views = await Bokeh.embed.add_document_standalone(doc, cells[0], cells);
  }

  async function refresh() {
    Bokeh ??= await loaded(model.get("_version"));
    while (!removed && performance.now() < restUntil) await new Promise((done) => setTimeout(done, 50));
    await nextFrame();
    waiting = false;
    if (removed) return destroy();
    if (built !== model.get("_document")) return build();
    const began = performance.now();
    patch();
    await nextFrame();
    await nextFrame();
    const now = performance.now();
    const cost = now - began - 33; // less the two frames themselves
    if (now > touched + ATTENTION) restUntil = now + Math.min(REST_PER_COST * cost, LONGEST_REST);
  }

  // However many changes arrive before the next repaint, only the last state is drawn.
  function schedule() {
    if (waiting) return;
    waiting = true;
    queue = queue.then(refresh).catch(console.error);
  }

  function touch() {
    touched = performance.now();
    restUntil = 0;
  }

  for (const type of TOUCHES) document.addEventListener(type, touch, true);
  const theme = new MutationObserver(() => {
    built = null;
    schedule();
  });
  theme.observe(document.body, { attributeFilter: ["data-jp-theme-name"] });
  model.on("change:_frames", schedule);
  model.on("change:_document", schedule);
  el.classList.add("scl-pane");
  el.dataset.lmSuppressShortcuts = "true";
  schedule();

  return () => {
    removed = true;
    theme.disconnect();
    for (const type of TOUCHES) document.removeEventListener(type, touch, true);
    model.off("change:_frames", schedule);
    model.off("change:_document", schedule);
    schedule();
  };
}

export default { render };
