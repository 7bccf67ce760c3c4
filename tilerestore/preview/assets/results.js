// Methods and strengths side by side, each with its command and costs.

const COPIED_MILLISECONDS = 1500;

function resultTitle(result) {
  const own = result === data.results[0] ? [element("span", { class: "own" }, "your choice")] : [];
  return element("span", {}, element("strong", {}, result.method), ` ${result.label}`, ...own);
}

function commandBox(result) {
  const code = element("code", {}, result.command);
  const label = `Copy the command for ${resultName(result)}`;
  const button = element("button", { "aria-label": label }, "Copy");
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(code); // For browsers that give a file no clipboard.
    const copied = await navigator.clipboard?.writeText(result.command).then(() => true, () => false);
    button.textContent = copied ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), COPIED_MILLISECONDS);
  });
  return element("div", { class: "command" }, code, button);
}

function runDetails(result) {
  return [element("dl", { class: "costs" }, ...definitions(result.facts)), commandBox(result)];
}

function setUpResults() {
  byId("results-section").hidden = byId("chosen").hidden = !data.results[0].command;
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
  byId("chosen").replaceChildren(title, ...runDetails(result), ...remarks);
  return Promise.all([...byId("results").querySelectorAll(".pick")].map((pick, i) => {
    pick.setAttribute("aria-pressed", i === chosenResult());
    return drawSpot(pick.querySelector("canvas"), chosenSpot().after[i], pick.lastChild);
  }));
}
