// The page's data, and ways to make elements. Strings only ever become text nodes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function definitions(rows) {
  return rows.map(([term, value]) =>
    element("div", {}, element("dt", {}, term), element("dd", {}, value)));
}

// Enough digits to tell apart values that differ by `span`.
function numberText(value, span = Math.abs(value)) {
  const digits = 3 + Math.max(Math.ceil(Math.log10(Math.abs(value) / span)) || 0, 0);
  return String(Number(value.toPrecision(Math.min(digits, 17))));
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
