// An element for each kind of control that the kernel describes, and the pages made of them. They
// hold no state of their own: each tells the kernel what was done, and shows what it sends.

const CARD_PX = [92, 122];

// Text is only ever set as text, so that a name such as <b> stays what it is.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const div = (className, ...children) => make("div", { className }, ...children);
const button = (label, title, onclick) => make("button", { title, onclick }, label);
const edgesOf = (element) => element.getBoundingClientRect();
const pictureOf = (png) => `data:image/png;base64,${png}`;

function textBox({ act }) {
  const element = make("input", { type: "text", spellcheck: false });
  let isTyped = false;
  element.oninput = () => (isTyped = true);
  element.onblur = () => {
    if (isTyped) act(element.value);
    isTyped = false;
  };
  element.onkeydown = ({ key }) => void (key === "Enter" && element.onblur());
  const fill = ({ value, label, colour }) => {
    if (!isTyped && element.value !== value) element.value = value;
    element.placeholder = label;
    element.style.borderColor = colour;
  };
  return { element, fill };
}

function choiceBox({ act }) {
  const element = make("select");
  element.onchange = () => {
    act(element.value);
    element.closest(".laueot").focus({ preventScroll: true }); // or our keys would pick from the list
  };
  const fill = ({ value, choices }) => {
    if (String([...element.options].map((each) => each.value)) !== String(choices)) {
      element.replaceChildren(...choices.map((label) => make("option", { value: label }, label)));
    }
    element.value = value;
  };
  return { element, fill };
}

function tickBox({ act }) {
  const [box, words] = [make("input", { type: "checkbox" }), make("span")];
  box.onchange = () => act(box.checked);
  const fill = ({ value, label }) => ([box.checked, words.textContent] = [value, label]);
  return { element: make("label", {}, box, words), fill };
}

function sliderBox({ act }) {
  const element = make("input", { type: "range", onchange: () => act(element.valueAsNumber) });
  return { element, fill: ({ value }) => document.activeElement === element || (element.value = value) };
}

// A "file" asks for its path first. That is one on the kernel's machine, so the browser cannot browse.
function pushButton({ act, askPath }) {
  const element = make("button");
  const fill = ({ kind, label, tooltip, value }) => {
    element.textContent = label;
    element.onclick = () => (kind === "file" ? askPath(tooltip, value, act) : act());
  };
  return { element, fill };
}

function wordsBox() {
  const element = div("words");
  const fill = ({ value, colour }) => {
    if (element.textContent !== value) element.textContent = value; // or a selection would be lost
    element.style.borderLeft = colour && `4px solid ${colour}`;
    element.style.paddingLeft = colour && "6px";
  };
  return { element, fill };
}

// It tells where the mouse is on the figure: from 0 to 1 across it, and from its bottom to its top.
function figureBox({ key, tell, figure: element }) {
  element.onclick = element.onmousemove = ({ type, clientX, clientY, shiftKey }) => {
    const { left, top, width, height } = edgesOf(element);
    const zoom = Math.min(width / element.naturalWidth, height / element.naturalHeight);
    const across = 0.5 + (clientX - left - width / 2) / (zoom * element.naturalWidth);
    const place = [across, 1 - (clientY - top) / (zoom * element.naturalHeight)];
    if (Number.isFinite(across)) tell("point", { key, place, clicked: type === "click", adding: shiftKey });
  };
  return { element, fill: () => {} };
}

function cardsBox({ act, tell }) {
  const element = div("cards");
  new ResizeObserver(() => {
    const counts = [element.clientWidth, element.clientHeight].map((px, n) => Math.floor(px / CARD_PX[n]));
    if (counts[0]) tell("room", { cards: counts[0] * Math.max(counts[1], 1) });
  }).observe(element);
  const figure = ({ spot, png, caption, words, is_chosen }) => {
    const about = { title: words, onclick: () => act(spot), className: is_chosen ? "chosen" : "" };
    return make("figure", about, make("img", { src: pictureOf(png), alt: words }), make("figcaption", {}, caption));
  };
  return { element, fill: ({ value }) => element.replaceChildren(...value.map(figure)) };
}

function grainTable(tell) {
  const [table, more] = [make("table"), div("more")];
  const element = div("scroll", table, more);
  let chosen = [];
  // Delete and Merge act on the chosen rows, so one must be in sight. The notebook stays put.
  const reveal = () => {
    const [frame, head] = [element, table.querySelector("th") ?? element].map(edgesOf);
    const rows = [...table.querySelectorAll("tr.chosen")].map(edgesOf);
    const isSeen = (row) => row.top >= head.bottom - 1 && row.bottom <= frame.bottom + 1;
    if (rows.length && !rows.some(isSeen)) element.scrollTop += rows[0].top - frame.top - frame.height / 2;
  };
  const highlight = () => {
    for (const row of table.querySelectorAll("tbody tr")) {
      row.classList.toggle("chosen", chosen.includes(Number(row.dataset.grain)));
    }
    reveal();
  };
  const choose = (grain, { ctrlKey, metaKey, shiftKey }) => {
    const others = ctrlKey || metaKey || shiftKey ? chosen.filter((each) => each !== grain) : [];
    tell("grains", { grains: [...others, grain] });
  };
  const line = ({ rgb, cells }) => {
    const row = make("tr", { onclick: (event) => choose(Number(cells[0]), event) });
    row.dataset.grain = cells[0];
    row.append(...cells.map((cell) => make("td", {}, cell)));
    row.firstChild.style.borderLeft = `8px solid rgb(${rgb})`;
    return row;
  };
  const on = {
    table: ({ headings, rows, more: count }) => {
      const heads = headings.map(([column, words]) => make("th", { onclick: () => tell("sort", { column }) }, words));
      table.replaceChildren(make("thead", {}, make("tr", {}, ...heads)), make("tbody", {}, ...rows.map(line)));
      more.textContent = count ? `and ${count} more: sort to reach them` : "";
      highlight();
    },
    status: ({ grains }) => {
      if (String(grains) === String(chosen)) return;
      chosen = grains;
      highlight();
    },
    tabs: () => requestAnimationFrame(reveal),
  };
  return { element, on, fill: () => {} };
}

const MAKERS = {
  text: textBox,
  choice: choiceBox,
  tick: tickBox,
  slider: sliderBox,
  button: pushButton,
  file: pushButton,
  words: wordsBox,
  picture: figureBox,
  cards: cardsBox,
  table: ({ table }) => table,
};
const FILLING = ["picture", "table", "cards"]; // take the room that is left

// A place for one page. `shared` is what the controls need of the workbench.
function pageView(className, shared) {
  const [element, opened] = [div(className), {}];
  let [keys, parts] = ["", []];
  const buildRow = ({ label, controls }) => {
    const boxes = controls.map(({ kind, key }) => {
      const box = MAKERS[kind]({ ...shared, key, act: (value) => shared.tell("act", { key, value }) });
      box.element.dataset.key = key;
      return box;
    });
    const fills = controls.some(({ kind }) => FILLING.includes(kind));
    const row = div(fills ? "line fills" : "line", label && div("label", label), ...boxes.map((box) => box.element));
    parts.push({ row, boxes });
    return row;
  };
  const buildGroup = ({ title, is_open, rows }) => {
    if (!title) return rows.map(buildRow);
    const fold = make("details", { open: opened[title] ?? is_open }, make("summary", { title: "Show or hide these settings" }, title));
    fold.ontoggle = () => (opened[title] = fold.open);
    fold.append(...rows.map(buildRow));
    return [fold];
  };
  const show = ({ groups }) => {
    const rows = groups.flatMap((group) => group.rows);
    const now = String(rows.map((row) => row.controls.map((control) => control.key)));
    if (now !== keys) {
      [keys, parts] = [now, []];
      const built = groups.map((group) => [group.stays, buildGroup(group)]);
      const those = (stays) => built.flatMap(([each, elements]) => (each === stays ? elements : []));
      element.replaceChildren(div("moving", ...those(false)), ...those(true));
    }
    rows.forEach(({ controls }, index) => {
      parts[index].row.hidden = !controls.some((control) => control.is_shown);
      controls.forEach((control, place) => {
        const box = parts[index].boxes[place];
        Object.assign(box.element, { title: control.tooltip, hidden: !control.is_shown, disabled: !control.is_enabled });
        box.fill(control);
      });
    });
  };
  return { element, show };
}
