// Draws the charts one at a time, so that the page can be read and scrolled meanwhile.
(async () => {
  const figures = JSON.parse(document.getElementById("figures").textContent);
  const config = {
    responsive: true,
    displaylogo: false,
    typesetMath: false,
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]],
  };

  for (const chart of document.querySelectorAll(".chart")) {
    const { data, layout, alternatives } = figures[chart.id];
    chart.style.height = `${layout.height}px`;
    await Plotly.newPlot(chart, data, layout, config);
    chart.parentElement.querySelector("select")?.addEventListener("change", ({ target }) => {
      const selected = [{ data, layout }, ...alternatives][target.selectedIndex];
      Plotly.react(chart, selected.data, selected.layout, config);
    });
    for (const button of chart.parentElement.querySelectorAll("button")) {
      const { format } = button.dataset;
      const options = { format, filename: chart.id, scale: format === "png" ? 2 : 1 };
      button.addEventListener("click", () => Plotly.downloadImage(chart, options));
    }
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.drawn = "all";
})();
