// Methods and strengths side by side, each with its command and costs.

const COPIED_MILLISECONDS = 1500;

function resultTitle(result) {
  const own = result === data.results[0] ? [element("span", { class: "own" }, "your choice")] : [];
  return element("span", {}, element("strong", {}, result.method), ` ${result.label}`, ...own);
}

function runDetails(result) {
  const words = result.command.split(" ").flatMap((word) => [" ", element("span", {}, word)]);
  const code = element("code", {}, ...words.slice(1));
  const label = `Copy the command for ${resultName(result)}`;
  const button = element("button", { "aria-label": label }, "Copy");
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(code); // For browsers that give a file no clipboard.
    const copied = await navigator.clipboard?.writeText(result.command).then(() => true, () => false);
    button.textContent = copied ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), COPIED_MILLISECONDS);
  });
  const costs = element("dl", {}, ...definitions(result.facts));
  return [element("div", { class: "costs" }, costs, button), code];
}

function setUpResults() {
  byId("results-section").hidden = data.results.length < 2;
  byId("chosen").hidden = !data.results[0].command;
  if (byId("chosen").hidden) return;
  data.results.forEach((result, i) => {
    const frame = element("span", { class: "frame" }, element("canvas", { class: "zoomed" }));
    const pick = element("button", { class: "pick" }, resultTitle(result), frame);
    pick.addEventListener("click", () => {
      choose("result", i);
      byId("compare").scrollIntoView({ block: "nearest" });
      byId("compare").focus({ preventScroll: true });
    });
    byId("results").append(element("div", { class: "card" }, pick, ...runDetails(result)));
  });
}

function showResults() {
  const result = data.results[chosenResult()];
  if (!result.command) return null;
  const remarks = result.remarks.map((text) => element("p", { class: "quiet small" }, text));
  const title = element("p", {}, "The full run: ", resultTitle(result));
  byId("fewer").hidden = chosenSpot().after.every(Boolean);
  byId("chosen").replaceChildren(title, ...runDetails(result), ...remarks);
  return Promise.all([...byId("results").querySelectorAll(".pick")].map((pick, i) => {
    pick.setAttribute("aria-pressed", i === chosenResult());
    const urls = chosenSpot().after[i];
    pick.parentElement.hidden = !urls;
    return urls && drawSpot(pick.querySelector("canvas"), urls, pick.lastChild);
  }));
}
