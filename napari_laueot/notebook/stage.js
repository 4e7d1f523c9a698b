// The picture: pan, zoom, and the marks. Places are [row, column] on the canvas of all detectors.

const CLICK_PX = 4; // a press that moves less than this is a click
const SETTLE_MS = 40; // before a new view is asked for
const FOCUS_PX = 30; // the least size of a spot's mark, once the view has been taken to it
const MAX_ZOOM = 80;
const POINT = 9; // numbers in a row of the table of points
const LINE = 8;

function floats(part) {
  return new Float32Array(part.buffer.slice(part.byteOffset, part.byteOffset + part.byteLength));
}

function css(table, at) {
  const [red, green, blue, alpha] = table.subarray(at, at + 4);
  return `rgba(${255 * red}, ${255 * green}, ${255 * blue}, ${alpha})`;
}

function greyPicture([rows, cols], part) {
  const picture = new OffscreenCanvas(cols, rows);
  const pixels = new ImageData(cols, rows);
  const rgba = new Uint32Array(pixels.data.buffer);
  for (let i = 0; i < rgba.length; i++) rgba[i] = 0xff000000 | (part.getUint8(i) * 0x010101);
  picture.getContext("2d").putImageData(pixels, 0, 0);
  return picture;
}

// Each symbol's corners, as turns from the top and radii.
const regular = (count, first, radius = () => 1) =>
  Array.from({ length: count }, (_, i) => [first + i / count, radius(i)]);
const CORNERS = {
  triangle_up: regular(3, 0),
  diamond: regular(4, 0),
  square: regular(4, 1 / 8),
  star: regular(10, 0, (i) => (i % 2 ? 0.45 : 1.1)),
  x: regular(8, 1 / 8, (i) => (i % 2 ? 0 : 1.1)),
};

function trace(pen, symbol, x, y, radius) {
  pen.beginPath();
  if (symbol === "disc") pen.arc(x, y, radius, 0, 2 * Math.PI);
  for (const [turn, share] of CORNERS[symbol] ?? []) {
    const angle = 2 * Math.PI * turn;
    pen.lineTo(x + radius * share * Math.sin(angle), y - radius * share * Math.cos(angle));
  }
  pen.closePath();
}

class Stage {
  constructor(canvas, tell) {
    Object.assign(this, { canvas, tell, centre: [0, 0], zoom: 0, gain: 1, tiles: [], lasso: [] });
    this.resizing = new ResizeObserver(() => this.resized());
    this.resizing.observe(canvas);
    canvas.addEventListener("wheel", (event) => this.onWheel(event), { passive: false });
    canvas.onpointerdown = (event) => this.onPress(event);
    canvas.onpointermove = (event) => this.onMove(event);
    canvas.onpointerup = (event) => this.onRelease(event);
  }

  toScreen(row, col) {
    const { clientWidth, clientHeight } = this.canvas;
    return [
      clientWidth / 2 + (col - this.centre[1]) * this.zoom,
      clientHeight / 2 + (row - this.centre[0]) * this.zoom,
    ];
  }

  toPlace(x, y) {
    const { clientWidth, clientHeight } = this.canvas;
    return [
      this.centre[0] + (y - clientHeight / 2) / this.zoom,
      this.centre[1] + (x - clientWidth / 2) / this.zoom,
    ];
  }

  get fittingZoom() {
    const { clientWidth, clientHeight } = this.canvas;
    return 0.98 * Math.min(clientHeight / this.extent[0], clientWidth / this.extent[1]);
  }

  setExtent(extent, spotSize) {
    const isNew = String(extent) !== String(this.extent);
    Object.assign(this, { extent, spotSize });
    if (isNew) this.fit();
  }

  fit() {
    if (!this.extent) return;
    this.centre = this.extent.map((size) => (size - 1) / 2);
    this.zoom = this.fittingZoom;
    this.moved();
  }

  focus(place) {
    this.centre = place;
    this.zoom = Math.max(this.zoom, FOCUS_PX / this.spotSize);
    this.moved();
  }

  resized() {
    this.canvas.width = this.canvas.clientWidth * devicePixelRatio;
    this.canvas.height = this.canvas.clientHeight * devicePixelRatio;
    if (this.zoom) this.moved();
    else this.fit();
  }

  // The old picture is moved at once, and a sharp one follows.
  moved() {
    if (!this.zoom || !this.canvas.clientWidth) return;
    this.draw();
    clearTimeout(this.settling);
    this.settling = setTimeout(() => {
      const { clientWidth, clientHeight } = this.canvas;
      const edges = [...this.toPlace(0, 0), ...this.toPlace(clientWidth, clientHeight)];
      this.tell("part", { edges, zoom: this.zoom, gain: this.gain });
    }, SETTLE_MS);
  }

  onWheel(event) {
    event.preventDefault();
    const before = this.toPlace(event.offsetX, event.offsetY);
    const zoom = this.zoom * (event.deltaY < 0 ? 1.25 : 0.8);
    this.zoom = Math.min(Math.max(zoom, this.fittingZoom / 2), MAX_ZOOM);
    const after = this.toPlace(event.offsetX, event.offsetY);
    this.centre = this.centre.map((each, axis) => each + before[axis] - after[axis]);
    this.moved();
  }

  onPress(event) {
    if (event.button !== 0) return;
    event.preventDefault(); // or Shift would select the notebook's cells
    this.canvas.focus({ preventScroll: true });
    this.canvas.setPointerCapture(event.pointerId);
    const [x, y] = [event.offsetX, event.offsetY];
    this.press = { x, y, place: this.toPlace(x, y), adding: event.shiftKey, dragged: false };
    this.lasso = [this.press.place];
  }

  onMove(event) {
    const { press } = this;
    const place = this.toPlace(event.offsetX, event.offsetY);
    clearTimeout(this.hovering);
    if (!press) {
      this.hovering = setTimeout(() => this.tell("hover", { place, zoom: this.zoom }), SETTLE_MS);
      return;
    }
    press.dragged ||= Math.hypot(event.offsetX - press.x, event.offsetY - press.y) > CLICK_PX;
    if (press.dragged && press.adding) {
      this.lasso.push(place);
      this.draw();
    } else if (press.dragged) {
      this.centre = this.centre.map((each, axis) => each + press.place[axis] - place[axis]);
      this.moved();
    }
  }

  onRelease() {
    const { press } = this;
    this.press = null;
    clearTimeout(this.hovering);
    if (press && !press.dragged) {
      this.tell("click", { place: press.place, zoom: this.zoom, adding: press.adding });
    } else if (press?.adding && this.lasso.length > 2) {
      this.tell("lasso", { corners: this.lasso });
      if (this.marks) this.marks.region = this.lasso;
    }
    this.draw();
  }

  setTiles({ tiles }, parts) {
    this.tiles = tiles.map((tile, i) => ({ ...tile, picture: greyPicture(tile.shape, parts[i]) }));
    this.draw();
  }

  setMarks(about, [points, lines]) {
    this.marks = { ...about, points: floats(points), lines: floats(lines) };
    this.draw();
  }

  draw() {
    const pen = this.canvas.getContext("2d");
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, this.canvas.clientWidth, this.canvas.clientHeight);
    pen.imageSmoothingEnabled = this.zoom < 1;
    for (const { picture, top, left, step } of this.tiles) {
      const size = [picture.width, picture.height].map((each) => each * step * this.zoom);
      pen.drawImage(picture, ...this.toScreen(top, left), ...size);
    }
    if (this.marks) this.drawMarks(pen, this.marks);
    pen.strokeStyle = "white";
    pen.beginPath();
    const isDrawing = this.press?.adding && this.press.dragged;
    for (const place of isDrawing ? this.lasso : (this.marks?.region ?? [])) pen.lineTo(...this.toScreen(...place));
    pen.closePath();
    pen.stroke();
  }

  drawMarks(pen, { points, lines, symbols, hkl }) {
    pen.lineWidth = 1;
    for (let at = 0; at < lines.length; at += LINE) {
      const [row, col, down, across] = lines.subarray(at, at + 4);
      pen.strokeStyle = css(lines, at + 4);
      pen.beginPath();
      pen.moveTo(...this.toScreen(row, col));
      pen.lineTo(...this.toScreen(row + down, col + across));
      pen.stroke();
    }
    pen.fillStyle = "rgba(50, 180, 255, 0.8)";
    pen.lineWidth = Math.min(Math.max(0.1 * this.spotSize * this.zoom, 0.6), 2);
    for (let at = 0; at < points.length; at += POINT) {
      const [row, col, size, kind, isChosen] = points.subarray(at, at + 5);
      trace(pen, symbols[kind], ...this.toScreen(row, col), Math.max((size * this.zoom) / 2, 1.5));
      pen.strokeStyle = css(points, at + 5);
      pen.stroke();
      if (isChosen) pen.fill();
    }
    Object.assign(pen, { fillStyle: "white", strokeStyle: "black", lineWidth: 3, lineJoin: "round", font: "13px sans-serif", textAlign: "center" });
    for (const [row, col, words] of hkl) {
      const [x, y] = this.toScreen(row, col);
      pen.strokeText(words, x, y - 3);
      pen.fillText(words, x, y - 3);
    }
  }
}
