// Runs the copy of BokehJS that came from the kernel, so that no network is needed.
export default {
  initialize({ model }) {
    if (window.Bokeh?.[model.get("_version")]) return;
    const script = document.createElement("script");
    script.textContent = new TextDecoder().decode(model.get("_code"));
    document.head.appendChild(script);
    script.remove();
    window.dispatchEvent(new Event("stochcont-bokeh"));
  },
};
