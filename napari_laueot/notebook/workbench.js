// The controls around the picture. They hold no state of their own: each tells the kernel what was
// done, and shows what the kernel sends. stage.js is put before this file.

const KEYS = /^(Ctrl\+(Shift\+)?Z|Ctrl\+Y|[MUPNGRKB]|Delete|Backspace|Escape)$/;
const EXPORTS = ["grains", "spots", "report"];

// Text is only ever set as text, so that a name such as <b> stays what it is.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const div = (className, ...children) => make("div", { className }, ...children);
const button = (label, title, onclick) => make("button", { title, onclick }, label);
const labelled = (...children) => make("label", {}, ...children);
const input = (type, title, more) => make("input", { type, title, ...more });
const edgesOf = (element) => element.getBoundingClientRect();
const number = (box) => (Number.isFinite(box.valueAsNumber) ? box.valueAsNumber : null);

function show(box, value) {
  if (document.activeElement !== box) box.value = value;
}

function headPart(tell) {
  const [verdict, notes] = [div("verdict"), div("notes")];
  const head = ({ words, colour, notes: listed }) => {
    verdict.textContent = words;
    verdict.style.borderColor = colour;
    notes.replaceChildren(
      ...listed.map((note, index) => {
        const remedies = note.remedies.map((label) =>
          button(label, "Act on this note", () => tell("remedy", { note: index, label })),
        );
        return make("div", { style: `border-color: ${note.colour}` }, note.words, " ", ...remedies);
      }),
    );
  };
  return { element: div("head", verdict, notes), on: { head } };
}

function picturePart(tell) {
  const canvas = make("canvas", { tabIndex: 0 });
  const stage = new Stage(canvas, tell);
  const slider = input("range", "The frame", { min: 0, value: 0, className: "frame" });
  const gain = input("range", "The brightness", { min: -6, max: 3, step: 0.25, value: 0 });
  const [label, hover] = [div("angle"), div("hover")];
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
      show(slider, about.frame);
      label.textContent = about.label;
    },
    focus: ({ place }) => stage.focus(place),
    hover: ({ words }) => (hover.textContent = words),
    controls: ({ extent, spot_px, frames }) => {
      slider.max = frames - 1;
      stage.setExtent(extent, spot_px);
    },
  };
  const bar = div("line", label, slider, labelled("☀", gain), fit);
  return { element: div("picture", canvas, bar, hover), on, stage, step };
}

function grainsTab(tell, press) {
  const [table, more] = [make("table"), div("more")];
  const scroll = div("scroll", table, more);
  let chosen = [];
  // Delete and Merge act on the chosen rows, so one must be in sight. The notebook stays put.
  const reveal = () => {
    const [frame, head] = [scroll, table.querySelector("th") ?? scroll].map(edgesOf);
    const rows = [...table.querySelectorAll("tr.chosen")].map(edgesOf);
    const isSeen = (row) => row.top >= head.bottom - 1 && row.bottom <= frame.bottom + 1;
    if (rows.length && !rows.some(isSeen)) scroll.scrollTop += rows[0].top - frame.top - frame.height / 2;
  };
  const highlight = () => {
    for (const row of table.querySelectorAll("tbody tr")) {
      row.classList.toggle("chosen", chosen.includes(Number(row.dataset.grain)));
    }
  };
  const choose = (grain, { ctrlKey, metaKey, shiftKey }) => {
    const others = ctrlKey || metaKey || shiftKey ? chosen.filter((each) => each !== grain) : [];
    tell("grains", { grains: [...others, grain] });
  };
  const line = ({ rgb, cells }) => {
    const grain = Number(cells[0]);
    const row = make("tr", { onclick: (event) => choose(grain, event) });
    row.dataset.grain = grain;
    row.append(...cells.map((cell) => make("td", {}, cell)));
    row.firstChild.style.borderLeft = `8px solid rgb(${rgb})`;
    return row;
  };
  const on = {
    table: ({ headings, rows, more: count }) => {
      const heads = headings.map((heading, column) =>
        make("th", { title: "Sort", onclick: () => tell("sort", { column }) }, heading),
      );
      const body = make("tbody", {}, ...rows.map(line));
      table.replaceChildren(make("thead", {}, make("tr", {}, ...heads)), body);
      more.textContent = count ? `and ${count} more: sort to reach them` : "";
      highlight();
      reveal();
    },
    controls: ({ grains }) => {
      const isNew = String(grains) !== String(chosen);
      chosen = grains;
      highlight();
      if (isNew) reveal();
    },
  };
  const buttons = div(
    "line",
    button("Show all", "Show every grain again", () => tell("grains", { grains: [] })),
    press("Delete", "delete", "Remove the chosen grains. Undo brings them back"),
    press("Merge", "merge", "Make one grain of the chosen grains"),
  );
  return { element: div("page", scroll, buttons), on, reveal };
}

function reviewTab(tell) {
  const [which, place, cards] = [make("select", { title: "Which spots" }), div(""), div("cards")];
  const open = () => tell("review", { name: which.value });
  const press = (label, name, title) =>
    button(label, title, () => tell("review_press", { button: name }));
  which.onchange = () => {
    open();
    which.closest(".laueot").focus({ preventScroll: true }); // or the keys would pick from the list
  };
  const gallery = ({ lists, words, spot, cards: listed }) => {
    if (!which.length) which.append(...lists.map((name) => make("option", {}, name)));
    place.textContent = words;
    cards.replaceChildren(
      ...listed.map((card) => {
        const picture = make("img", { src: `data:image/png;base64,${card.png}`, alt: card.words });
        const about = { title: card.words, onclick: () => tell("card", { spot: card.spot }) };
        about.className = card.spot === spot ? "chosen" : "";
        return make("figure", about, picture, make("figcaption", {}, card.caption));
      }),
    );
  };
  const pages = [press("‹", "last page", "The page before"), press("›", "next page", "The next")];
  const buttons = div(
    "line",
    press("Mark (M)", "mark", "Keep this spot out of every fit, and move on"),
    press("Keep (K)", "keep", "Leave this spot to the fit, and move on"),
    press("Pin (P)", "pin", "Give it to its grain or the nearest, and move on"),
    press("Back (B)", "back", "To the spot before"),
  );
  const element = div("page", div("line", which, place, ...pages), buttons, cards);
  return { element, on: { gallery }, open };
}

function marksTab(tell) {
  const legend = div("scroll");
  const stacked = input("checkbox", "Show the spots of all frames at once");
  const times = input("number", "Draw each residual this many times longer", { min: 0, value: 0 });
  stacked.onchange = times.onchange = () =>
    tell("style", { stacked: stacked.checked, magnification: number(times) ?? 0 });
  const entry = ({ group, words, shown, has_spots }) => {
    const box = input("checkbox", "Show these marks", { checked: shown });
    box.onchange = () => tell("show_group", { group, shown: box.checked });
    const select = button("select", "Select those in view", () => tell("choose_group", { group }));
    return div("line", labelled(box, words), has_spots ? select : "");
  };
  const controls = (about) => legend.replaceChildren(...about.legend.map(entry));
  const style = div("line", labelled(stacked, "stack all ω"), labelled("residuals ×", times));
  return { element: div("page", style, legend), on: { controls } };
}

function curateTab(tell, press) {
  const grain = input("number", "The id of the chosen grain", { min: 0 });
  grain.oninput = () => tell("type_grain", { grain: number(grain) });
  const element = div(
    "page",
    "Click a spot to select it. With Shift, click to add one, or drag a lasso.",
    div(
      "line",
      press("Mark outliers (M)", "mark", "Keep the selected spots out of every fit"),
      press("Unmark (U)", "unmark", "Leave the selected spots to the fit again"),
    ),
    div(
      "line",
      press("Mark region (G)", "mark region", "Mark the spots within the lasso, on all frames"),
      press("Mark this frame", "mark frame", "Mark all spots on the frame that is shown"),
    ),
    div("line", press("Pin to grain (P)", "pin", "Give the selected spots to this grain"), grain),
    div("line", press("Add a spot at the last click (N)", "add spot", "For one that was missed")),
  );
  return { element, on: { controls: (about) => show(grain, about.grain ?? "") } };
}

function detectTab(tell, press) {
  const threshold = input("number", "Lower finds fainter spots, and more false ones", { min: 2 });
  const previewing = input("checkbox", "Ring what this threshold finds, as it changes");
  const found = div("found");
  threshold.onchange = previewing.onchange = () =>
    tell("detection", { threshold: number(threshold), previewing: previewing.checked });
  const element = div(
    "page",
    div("line", labelled("threshold (σ)", threshold), labelled(previewing, "preview on this frame")),
    found,
    div("line", press("Detect", "detect", "Find the spots on all frames. Edits carry over")),
  );
  const on = {
    controls: (about) => {
      show(threshold, about.threshold);
      threshold.disabled = previewing.disabled = !about.has_images;
    },
    status: ({ preview }) => (found.textContent = preview),
  };
  return { element, on };
}

function plotsTab(tell) {
  const [which, picture] = [make("select", { title: "What to plot" }), make("img", { className: "plot" })];
  const [nothing, open] = [div("", "Nothing to plot yet"), () => tell("plot", { label: which.value })];
  which.onchange = open;
  const figure = ({ labels, png }) => {
    if (!which.length) which.append(...labels.map((label) => make("option", {}, label)));
    [picture.hidden, nothing.hidden] = [!png, Boolean(png)];
    if (png) Object.assign(picture, { src: `data:image/png;base64,${png}`, alt: which.value });
  };
  return { element: div("page", which, picture, nothing), on: { figure }, open };
}

// Tell where the mouse is on a figure: from 0 to 1 across it, and from its bottom to its top.
function pointable(picture, name, tell) {
  picture.onclick = picture.onmousemove = ({ type, clientX, clientY, shiftKey }) => {
    const { left, bottom, width, height } = edgesOf(picture);
    const zoom = Math.min(width / picture.naturalWidth, height / picture.naturalHeight); // it is centred
    const across = 0.5 + (clientX - left - width / 2) / (zoom * picture.naturalWidth);
    const place = [across, 0.5 + (bottom - clientY - height / 2) / (zoom * picture.naturalHeight)];
    tell(name, { place, clicked: type === "click", adding: shiftKey });
  };
}

function offer(select, labels, chosen) {
  select.replaceChildren(...Object.entries(labels).map(([value, label]) => make("option", { value }, label)));
  select.value = chosen;
}

function shapesTab(tell, press) {
  const colour = make("select", { title: "What the cells' colours show" });
  const frames = make("select", { title: "What the map explains on the frames, and what it leaves" });
  const outlines = input("checkbox", "Draw each grain's projections on the frames");
  const depths = [..."xyz"].map((axis) => input("range", `The section across ${axis}`, { max: 1, step: 0.01, value: 0.5 }));
  const picture = make("img", { className: "plot", alt: "sections through the grain map", hidden: true });
  const chosen = () => ({ is_open: true, colour: colour.value, depths: depths.map(number) });
  for (const box of [colour, ...depths]) box.onchange = () => tell("slices", chosen());
  frames.onchange = outlines.onchange = () => tell("prediction", { picture: frames.value, has_outlines: outlines.checked });
  pointable(picture, "slice_point", tell);
  const slices = (about) => {
    offer(colour, about.colours, about.colour);
    offer(frames, about.pictures, about.picture);
    outlines.checked = about.has_outlines;
    frames.disabled = outlines.disabled = !about.predicts;
    Object.assign(picture, { hidden: !about.png, title: about.words });
    if (about.png) picture.src = `data:image/png;base64,${about.png}`;
  };
  const measure = press("Measure shapes", "shapes", "Fit the grains' shapes to the frames");
  const sliders = depths.map((slider, axis) => labelled("xyz"[axis], slider));
  const lines = [div("line", measure, frames, labelled(outlines, "outlines")), div("line", colour, ...sliders)];
  return { element: div("page", ...lines, picture), on: { slices } };
}

function mapTab(tell, press) {
  const which = make("select", { title: "What to map" });
  const layer = make("select", { title: "Which of several crystals a point shows" });
  const tolerance = input("number", "Neighbours this close are one crystal", { min: 0.01, step: "any" });
  const title = "A click opens that point's frame. With Shift, it adds to the choice";
  const [picture, nothing] = [make("img", { className: "plot", title }), div("", "Nothing to map yet")];
  which.onchange = layer.onchange = () => tell("map", { is_open: true, name: which.value, layer: layer.value });
  tolerance.onchange = () => tell("tolerance", { angle_deg: number(tolerance) ?? 0 });
  pointable(picture, "map_point", tell);
  const map = (about) => {
    [picture.hidden, nothing.hidden] = [!about.png, Boolean(about.png)];
    if (!about.png) return;
    offer(which, about.maps, about.name);
    offer(layer, about.layers, about.layer);
    show(tolerance, about.tolerance_deg);
    Object.assign(picture, { src: `data:image/png;base64,${about.png}`, alt: about.maps[about.name] });
  };
  const buttons = div(
    "line",
    press("Merge crystals", "merge crystals", "Count the chosen crystals as one"),
    press("Split off", "split crystal", "Make the chosen points a crystal of their own"),
    press("Delete crystals", "delete crystals", "Remove the chosen crystals. Undo brings them back"),
    labelled("join within (°) ", tolerance),
  );
  return { element: div("page", div("line", which, layer), picture, nothing, buttons), on: { map } };
}

function exportTab(tell) {
  const boxes = EXPORTS.map((what) => input("text", `The file for the ${what}, on the kernel's machine`));
  const lines = EXPORTS.map((what, i) => {
    const save = () => tell("export", { what, path: boxes[i].value });
    return div("line", boxes[i], button(`Save ${what}`, "Write this file", save));
  });
  // A box shows its default until the user types in it.
  const controls = ({ paths }) => boxes.forEach((box, i) => (box.defaultValue = paths[EXPORTS[i]] ?? ""));
  const hint = "The grains can also be a .ctf, .ang or .vtk map, or a .fit file.";
  return { element: div("page", ...lines, hint), on: { controls } };
}

function statusPart(tell) {
  const [bar, stage, message] = [make("progress"), div("stage"), div("message")];
  const cancel = button("Cancel", "Stop the work. Nothing half-done is kept", () => tell("cancel"));
  const [work, asking] = [div("line", bar, stage, cancel), div("question")];
  const answer = (label, yes) => button(label, label, () => tell("answer", { yes }));
  const on = {
    progress: (about) => {
      bar.value = about.done;
      stage.textContent = about.stage;
    },
    status: ({ busy, question, fault, message: words, is_error }) => {
      work.hidden = !busy;
      asking.hidden = !question;
      if (question) {
        asking.replaceChildren(question.words, answer(question.no, false), answer(question.yes, true));
      }
      message.textContent = fault ? `${fault}\nYour work is saved. Please report this.` : words;
      message.classList.toggle("error", is_error || Boolean(fault));
    },
  };
  return { element: div("status", work, asking, message), on };
}

function tabbed(tabs, tell) {
  const choose = (chosen) => {
    Object.entries(tabs).forEach(([title, tab], index) => {
      tab.element.hidden = title !== chosen;
      titles[index].classList.toggle("chosen", title === chosen);
    });
    if (chosen === "Grains") tabs.Grains.reveal();
    if (chosen === "Review") tabs.Review.open();
    else tell("review", { name: "" });
    if (chosen === "Plots") tabs.Plots.open();
    else tell("plot", { label: "" });
    tell("map", { is_open: chosen === "Map" });
    tell("slices", { is_open: chosen === "Shapes" });
  };
  const titles = Object.keys(tabs).map((title) => button(title, title, () => choose(title)));
  choose("Grains");
  const titleOf = (name) => titles[Object.keys(tabs).indexOf(name)];
  const controls = ({ is_scan }) => ([titleOf("Map").hidden, titleOf("Shapes").hidden] = [!is_scan, is_scan]);
  const elements = [div("tabs", ...titles), ...Object.values(tabs).map((tab) => tab.element)];
  return { elements, on: { controls } };
}

function keyName({ key, ctrlKey, metaKey, altKey, shiftKey }) {
  const held = (ctrlKey || metaKey ? "Ctrl+" : "") + (altKey ? "Alt+" : "") + (shiftKey ? "Shift+" : "");
  return held + (key.length === 1 ? key.toUpperCase() : key);
}

function render({ model, el }) {
  const tell = (name, more = {}) => model.send({ do: name, ...more });
  const press = (label, name, title) => button(label, title, () => tell("press", { button: name }));
  const [head, picture, status] = [headPart(tell), picturePart(tell), statusPart(tell)];
  const tabs = {
    Detect: detectTab(tell, press),
    Grains: grainsTab(tell, press),
    Review: reviewTab(tell),
    Marks: marksTab(tell),
    Curate: curateTab(tell, press),
    Map: mapTab(tell, press),
    Shapes: shapesTab(tell, press),
    Plots: plotsTab(tell),
    Export: exportTab(tell),
  };
  const jobs = div(
    "line",
    press("Index", "index", "Find the grains afresh. Detects first, if need be"),
    press("Refit (R)", "refit", "Fit the present grains under your edits"),
    press("Search again", "search again", "Refit, and look among the unexplained spots"),
    press("Undo", "undo", "Take back the last edit (Ctrl+Z)"),
    press("Redo", "redo", "Bring back the last edit that was undone (Ctrl+Y)"),
  );
  const pages = tabbed(tabs, tell);
  const side = div("side", ...pages.elements, jobs, status.element);
  const root = div("laueot", head.element, div("body", picture.element, side));
  root.tabIndex = 0;
  root.dataset.lmSuppressShortcuts = "true"; // to JupyterLab, M would turn the cell into text
  root.onmousedown = (event) => event.stopPropagation();
  root.onkeydown = (event) => {
    const key = keyName(event);
    if (event.target.matches("[type=text], [type=number], [type=range]") && key.length > 1) return;
    if (event.target.matches("[type=text], [type=number]")) return;
    if (key === "ArrowLeft" || key === "ArrowRight") picture.step(key === "ArrowLeft" ? -1 : 1);
    else if (KEYS.test(key)) tell("key", { key });
    else return;
    event.preventDefault();
    event.stopPropagation();
  };

  const parts = [head, picture, status, pages, ...Object.values(tabs)];
  const receive = (message, buffers) => {
    const hadFocus = root.contains(document.activeElement);
    for (const part of parts) part.on[message.kind]?.(message, buffers);
    // The control that had the focus may just have been replaced.
    if (hadFocus && !root.contains(document.activeElement)) root.focus({ preventScroll: true });
  };
  model.on("msg:custom", receive);
  el.append(root);
  tell("hello");
  return () => {
    model.off("msg:custom", receive);
    picture.stage.resizing.disconnect();
  };
}

export default { render };
