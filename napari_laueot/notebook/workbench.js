// The workbench: the picture, the tabs, the pages and the status. stage.js and controls.js are put
// before this file.

const KEYS = /^(Ctrl\+(Shift\+)?Z|Ctrl\+Y|[MUPNGRKB]|Delete|Backspace|Escape)$/;
const PATIENCE_MS = 4000; // for the kernel to say that it has heard
const SILENT = "The kernel does not answer. If it is busy, wait. If it was restarted, run this cell again: your run is saved.";
const ASLEEP = "Click here to wake this view.";

function picturePart(tell) {
  const canvas = make("canvas", { tabIndex: 0 });
  const stage = new Stage(canvas, tell);
  const slider = make("input", { type: "range", title: "The frame", min: 0, value: 0, className: "frame" });
  const gain = make("input", { type: "range", title: "The brightness", min: -6, max: 3, step: 0.25, value: 0 });
  const [label, hover] = [div("angle"), div("hover")];
  let isDragged = false;
  slider.onpointerdown = slider.onpointerup = ({ type }) => (isDragged = type === "pointerdown");
  slider.oninput = () => tell("frame", { frame: slider.valueAsNumber });
  gain.oninput = () => Object.assign(stage, { gain: 2 ** gain.valueAsNumber }).moved();
  const fit = button("Fit", "Show all of the detectors", () => stage.fit());
  const step = (by) => {
    slider.stepUp(by);
    slider.oninput();
  };
  const on = {
    tiles: (about, parts) => stage.setTiles(about, parts),
    marks: (about, parts) => {
      stage.setMarks(about, parts);
      if (!isDragged) slider.value = about.frame;
      label.textContent = about.label;
    },
    focus: ({ place }) => stage.focus(place),
    status: ({ pointer }) => (hover.textContent = pointer),
    extent: ({ extent, spot_px, frames }) => {
      slider.max = frames - 1;
      stage.setExtent(extent, spot_px);
    },
  };
  const bar = div("line", label, slider, make("label", {}, "☀", gain), fit);
  return { element: div("picture", canvas, bar, hover), on, stage, step };
}

function tabsPart(tell) {
  const [upper, lower] = [div("tabs"), div("tabs pages")];
  const part = { elements: [upper, lower], page: "" };
  const tabs = ({ tabs: names, pages, tab, page, tooltips }) => {
    const title = (chosen) => (name) =>
      Object.assign(button(name, tooltips[name], () => tell("go_to", { name })), { className: name === chosen ? "chosen" : "" });
    upper.replaceChildren(...names.map(title(tab)));
    lower.replaceChildren(...(pages.length > 1 ? pages : []).map(title(page)));
    part.page = page;
  };
  return Object.assign(part, { on: { tabs } });
}

function statusPart(tell) {
  const [bar, stage, message] = [make("progress"), div("stage"), div("message")];
  const cancel = button("Cancel", "Stop the work. Nothing half-done is kept", () => tell("cancel"));
  const [work, asking, naming] = [div("line", bar, stage, cancel), div("question"), div("question naming")];
  work.hidden = asking.hidden = naming.hidden = true;
  const answer = (label, yes) => button(label, yes ? "Go ahead" : "Change nothing", () => tell("answer", { yes }));
  const askPath = (words, suggested, then) => {
    const box = make("input", { type: "text", value: suggested, title: "A path on the kernel's machine" });
    const end = (isMeant) => {
      naming.closest(".laueot").focus({ preventScroll: true });
      naming.hidden = true;
      if (isMeant) then(box.value);
    };
    box.onkeydown = ({ key }) => void (["Enter", "Escape"].includes(key) && end(key === "Enter"));
    const buttons = [button("OK", "Use this path", () => end(true)), button("Back", "Do nothing", () => end(false))];
    naming.replaceChildren(words, div("line", box, ...buttons));
    naming.hidden = false;
    box.focus({ preventScroll: true });
  };
  let asked = "";
  const on = {
    progress: (about) => {
      bar.value = about.done;
      stage.textContent = about.stage;
    },
    status: ({ busy, question, fault, message: words, is_error }) => {
      work.hidden = !busy;
      asking.hidden = !question;
      if (question && question.words !== asked) {
        asking.replaceChildren(question.words, answer(question.no, false), answer(question.yes, true));
      }
      asked = question?.words;
      message.textContent = fault ? `${fault}\nYour run is saved. Please report this.` : words;
      message.classList.toggle("error", is_error || Boolean(fault));
    },
  };
  return { element: div("status", work, naming, asking, message), on, askPath };
}

function keyName({ key, ctrlKey, metaKey, altKey, shiftKey }) {
  const held = (ctrlKey || metaKey ? "Ctrl+" : "") + (altKey ? "Alt+" : "") + (shiftKey ? "Shift+" : "");
  return held + (key.length === 1 ? key.toUpperCase() : key);
}

// Returns what stops it. To JupyterLab, M would turn the cell into text, so it is told to leave
// our keys alone. It must still get the others with Ctrl, such as Ctrl+S, and it looks before we do.
function listenToKeys(root, tell, step) {
  const share = (event) => {
    const key = keyName(event);
    if (!root.contains(event.target)) return;
    event.target.toggleAttribute("data-lm-suppress-shortcuts", !key.startsWith("Ctrl+") || KEYS.test(key));
    if (event.target !== root) root.removeAttribute("data-lm-suppress-shortcuts");
  };
  window.addEventListener("keydown", share, true);
  root.onkeydown = (event) => {
    const key = keyName(event);
    const isArrow = key === "ArrowLeft" || key === "ArrowRight";
    if (event.target.matches("[type=text]") || (isArrow && event.target.matches("[type=range]"))) return;
    if (isArrow) step(key === "ArrowLeft" ? -1 : 1);
    else if (KEYS.test(key)) tell("key", { key });
    else return;
    event.preventDefault();
    event.stopPropagation();
  };
  return () => window.removeEventListener("keydown", share, true);
}

function render({ model, el }) {
  const view = Math.random().toString(36).slice(2);
  const banner = make("div", { className: "banner", hidden: true });
  let waiting = null;
  const warn = (words) => Object.assign(banner, { textContent: words, hidden: !words });
  const tell = (name, more = {}) => {
    waiting ??= setTimeout(() => warn(SILENT), PATIENCE_MS);
    try {
      model.send({ do: name, view, ...more });
    } catch {
      warn(SILENT); // the kernel has gone
    }
  };
  const [picture, tabs, status, table] = [picturePart(tell), tabsPart(tell), statusPart(tell), grainTable(tell)];
  const figure = make("img", { className: "plot" });
  const shared = { tell, askPath: status.askPath, table, figure };
  const [head, page, foot] = ["head", "page", "foot"].map((name) => pageView(name, shared));
  const side = div("side", ...tabs.elements, page.element, foot.element, status.element);
  const root = div("laueot", banner, head.element, div("body", picture.element, side));
  root.tabIndex = 0;
  root.onmousedown = (event) => event.stopPropagation();
  const stopListening = listenToKeys(root, tell, picture.step);
  const hello = () => {
    tell("hello", { page: tabs.page });
    picture.stage.moved();
  };
  banner.onclick = hello;

  const own = {
    head: head.show,
    page: page.show,
    foot: foot.show,
    figure: ({ png }) => (png ? (figure.src = pictureOf(png)) : figure.removeAttribute("src")),
    heard: () => {
      waiting = void clearTimeout(waiting);
      warn("");
    },
    dropped: () => warn(ASLEEP),
  };
  const receive = (message, buffers) => {
    if (message.view && message.view !== view) return;
    const hadFocus = root.contains(document.activeElement);
    for (const on of [own, picture.on, tabs.on, status.on, table.on]) on[message.kind]?.(message, buffers);
    // The control that had the focus may just have been replaced.
    if (hadFocus && !root.contains(document.activeElement)) root.focus({ preventScroll: true });
  };
  model.on("msg:custom", receive);
  model.on("comm_live_update", () => tell("hello", { page: tabs.page })); // as after a restart
  el.append(root);
  hello();
  return () => {
    model.off("msg:custom", receive);
    picture.stage.resizing.disconnect();
    stopListening();
    tell("goodbye");
  };
}

export default { render };
