// Shows the data that the command has put into the page.

const data = JSON.parse(byId("data").textContent);

document.title = `pagemate: ${data.name}`;
document.body.dataset.view = data.view;
byId("name").textContent = data.name;
byId("summary").textContent = data.summary;
byId("warnings").append(...data.warnings.map((warning) => element("li", {}, `Warning: ${warning}`)));

const redraw = data.view === "trace" ? showTrace(data) : showScript(data);
startThemes(redraw);

// The width also changes when drawing makes a scroll bar appear, and then no `resize` is sent.
let drawnWidth = 0;
new ResizeObserver(([{ contentRect }]) => {
  if (contentRect.width !== drawnWidth) requestAnimationFrame(redraw);
  drawnWidth = contentRect.width;
}).observe(document.body);

addEventListener("scroll", tooltip.hide);
addEventListener("keydown", (event) => {
  if (event.key === "Escape") tooltip.hide();
  if (event.key.toLowerCase() === "t" && isShortcut(event)) byId("theme").click();
});
