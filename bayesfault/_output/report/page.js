"use strict";
(async () => {
  const figures = JSON.parse(document.getElementById("figures").textContent);
  const config = { responsive: true, displaylogo: false, showSendToCloud: false, scrollZoom: false };
  const explain = (place, text) => {
    place.style.height = "auto";
    place.className = "box doubt";
    place.textContent = text;
  };
  for (const [id, figure] of Object.entries(figures)) {
    const place = document.getElementById(id);
    if (figure.layout.scene && !document.createElement("canvas").getContext("webgl")) {
      explain(place, "This browser has no WebGL, which the 3-D view needs. " +
        "The figures below show the same surface.");
      continue;
    }
    try {
      await Plotly.newPlot(place, figure.data, figure.layout, config);
    } catch (error) {
      explain(place, `This figure could not be drawn: ${error}`);
      console.error(error);
    }
    // The page can be read while the rest is drawn.
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "yes";
})();
