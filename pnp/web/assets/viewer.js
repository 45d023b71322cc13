// Draws a scene: one image left of a divider, another right of it, and a preview on that. Masks are tinted.
// Places are in the pixels of the left image, whatever the size of the right one.
const MOST_ZOOM = 48;
const MOST_FITTED_ZOOM = 8;
const MARGIN = 12; // around a fitted image
const SETTLING_MS = 300; // a view that has rested this long is reported
const SQUARE = 8; // pixels of the screen
const MASK_COLOUR = "#ff2d6f";

export default {
  template: `
    <div class="viewer" :data-drawn="drawn">
      <canvas ref="canvas" :class="tool" tabindex="0" role="img" aria-label="The image"
              @pointerdown="press" @pointermove="move" @pointerup="release" @pointercancel="release"
              @pointerleave="hover = null" @wheel.prevent="roll" @keydown="type" @contextmenu.prevent></canvas>
      <div v-if="tool !== 'move' && hover" class="ring" :style="brushStyle"></div>
      <template v-if="shown">
        <span class="tag left">{{ shown.beforeLabel }}</span>
        <span v-if="compares" class="tag right">{{ shown.afterLabel }}</span>
        <div v-if="compares" class="divider" :style="{ left: 100 * split + '%' }" role="slider" tabindex="0"
             aria-label="Before and after" aria-valuemin="0" aria-valuemax="100"
             :aria-valuenow="Math.round(100 * split)"
             @pointerdown="$event.currentTarget.setPointerCapture($event.pointerId)" @pointermove="slide"
             @keydown.left.prevent="setSplit(split - 0.02)" @keydown.right.prevent="setSplit(split + 0.02)">
          <span class="material-icons" aria-hidden="true">code</span>
        </div>
        <div class="zoom">
          <button aria-label="Zoom out" @click="zoomBy(1 / 2)">−</button>
          <output aria-label="Zoom">{{ Math.round((100 * zoom) / enlargement) }}%</output>
          <button aria-label="Zoom in" @click="zoomBy(2)">+</button>
          <button @click="fit">Fit</button>
          <button @click="zoomTo(enlargement)">1:1</button>
        </div>
      </template>
    </div>`,
  props: {
    scene: Object,
    strokes: Array,
    applied: Number, // how many of the strokes the right image was made with; it shows only the later ones
    tool: String,
    brushSize: Number,
  },
  emits: ["moved", "stroke", "undo"],
  data: () => ({
    shown: null, // the scene, once its images have loaded
    drawn: "", // which of them are on the canvas
    zoom: 1, // screen pixels for one of the image
    centre: { x: 0, y: 0 },
    isFitted: true,
    enlargement: 1,
    split: 0.5,
    hover: null,
  }),
  computed: {
    compares() {
      return Boolean(this.shown.after || this.shown.patch);
    },
    brushStyle() {
      const side = `${this.brushSize}px`;
      return { left: `${this.hover.x}px`, top: `${this.hover.y}px`, width: side, height: side };
    },
  },
  watch: {
    scene: "load",
    strokes() {
      if (!this.stroke) this.unconfirmed = [];
      this.redraw();
    },
  },
  mounted() {
    this.images = new Map(); // by address
    this.unconfirmed = []; // strokes that the server has not sent back yet
    this.maskCanvas = document.createElement("canvas");
    this.squares = checkerboard();
    new ResizeObserver(this.resize).observe(this.$el);
    document.addEventListener("keydown", this.undo);
    this.load();
  },
  methods: {
    async load() {
      const scene = this.scene;
      const addresses = [scene?.before, scene?.after, scene?.patch?.image, scene?.mask].filter(Boolean);
      let images;
      try {
        images = await Promise.all(addresses.map((address) => this.images.get(address) ?? loaded(address)));
      } catch {
        return; // the tab has moved on to another image
      }
      if (scene !== this.scene) return;
      this.images = new Map(addresses.map((address, index) => [address, images[index]]));
      const isAnother = ["input", "width", "height"].some((name) => scene?.[name] !== this.shown?.[name]);
      this.shown = scene;
      this.enlargement = scene?.after ? this.images.get(scene.after).width / scene.width : 1;
      if (scene && isAnother) {
        this.split = 0.5;
        this.fit();
      }
      this.redraw();
    },

    // The view.
    resize() {
      if (this.isFitted) this.fit();
      this.changed();
    },
    fittedZoom() {
      const across = (this.$el.clientWidth - 2 * MARGIN) / this.shown.width;
      const down = (this.$el.clientHeight - 2 * MARGIN) / this.shown.height;
      const zoom = Math.min(across, down, MOST_FITTED_ZOOM);
      return zoom >= 2 ? Math.floor(zoom) : Math.max(zoom, 0.001); // whole, so that all pixels are alike
    },
    fit() {
      if (!this.shown) return;
      this.zoom = this.fittedZoom();
      this.centre = { x: this.shown.width / 2, y: this.shown.height / 2 };
      this.isFitted = true;
      this.changed();
    },
    zoomBy(factor, at) {
      this.zoomTo(this.zoom * factor, at);
    },
    zoomTo(zoom, at = { x: this.$el.clientWidth / 2, y: this.$el.clientHeight / 2 }) {
      const held = this.inImage(at);
      this.zoom = clamp(zoom, Math.min(this.fittedZoom(), 1), MOST_ZOOM * this.enlargement);
      const now = this.inImage(at);
      this.pan(held.x - now.x, held.y - now.y);
    },
    pan(dx, dy) {
      this.centre = {
        x: clamp(this.centre.x + dx, 0, this.shown.width),
        y: clamp(this.centre.y + dy, 0, this.shown.height),
      };
      this.isFitted = false;
      this.changed();
    },
    origin() {
      return {
        x: Math.round(this.$el.clientWidth / 2 - this.centre.x * this.zoom),
        y: Math.round(this.$el.clientHeight / 2 - this.centre.y * this.zoom),
      };
    },
    inImage({ x, y }) {
      const origin = this.origin();
      return { x: (x - origin.x) / this.zoom, y: (y - origin.y) / this.zoom };
    },
    // What can be seen, as left, top, right and bottom. If that is over `mostPixels`, zoom in first.
    visible(mostPixels = Infinity, leastZoom = 1) {
      if (!this.shown) return null;
      const from = this.inImage({ x: 0, y: 0 });
      const to = this.inImage({ x: this.$el.clientWidth, y: this.$el.clientHeight });
      const [left, right] = [Math.floor(from.x), Math.ceil(to.x)].map((x) => clamp(x, 0, this.shown.width));
      const [top, bottom] = [Math.floor(from.y), Math.ceil(to.y)].map((y) => clamp(y, 0, this.shown.height));
      if ((right - left) * (bottom - top) <= mostPixels || this.zoom >= leastZoom) return [left, top, right, bottom];
      this.zoomTo(leastZoom);
      return this.visible();
    },
    changed() {
      this.redraw();
      clearTimeout(this.settling);
      this.settling = setTimeout(() => this.$emit("moved"), SETTLING_MS);
    },

    // The pointer and the keys.
    place(event) {
      const box = this.$el.getBoundingClientRect();
      return { x: event.clientX - box.left, y: event.clientY - box.top };
    },
    press(event) {
      if (!this.shown) return;
      event.currentTarget.setPointerCapture(event.pointerId);
      event.currentTarget.focus();
      if (this.tool === "move" || event.button !== 0) {
        this.held = this.place(event);
        return;
      }
      this.stroke = { points: [], radius: this.brushSize / 2 / this.zoom, erases: this.tool === "eraser" };
      this.unconfirmed.push(this.stroke);
      this.move(event);
    },
    move(event) {
      const at = this.place(event);
      this.hover = at;
      if (this.stroke) {
        const { x, y } = this.inImage(at);
        this.stroke.points.push([x, y].map((value) => Math.round(10 * value) / 10));
        this.redraw();
      } else if (this.held) {
        this.pan((this.held.x - at.x) / this.zoom, (this.held.y - at.y) / this.zoom);
        this.held = at;
      }
    },
    release() {
      if (this.stroke) this.$emit("stroke", this.stroke);
      this.stroke = null;
      this.held = null;
    },
    roll(event) {
      const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : 33 * event.deltaY;
      if (this.shown) this.zoomBy(2 ** (-pixels / 300), this.place(event));
    },
    type(event) {
      if (!this.shown || event.ctrlKey || event.metaKey) return;
      const step = 60 / this.zoom;
      const act = {
        "+": () => this.zoomBy(2),
        "-": () => this.zoomBy(1 / 2),
        ArrowLeft: () => this.pan(-step, 0),
        ArrowRight: () => this.pan(step, 0),
        ArrowUp: () => this.pan(0, -step),
        ArrowDown: () => this.pan(0, step),
      }[event.key];
      if (!act) return;
      event.preventDefault();
      act();
    },
    undo(event) {
      const isUndo = (event.ctrlKey || event.metaKey) && !event.shiftKey && event.key.toLowerCase() === "z";
      if (!isUndo || event.target.matches("input")) return; // a field undoes its own typing
      event.preventDefault();
      this.$emit("undo");
    },
    slide(event) {
      if (!event.currentTarget.hasPointerCapture(event.pointerId)) return;
      this.setSplit(this.place(event).x / this.$el.clientWidth);
    },
    setSplit(share) {
      this.split = clamp(share, 0, 1);
      this.redraw();
    },

    // Drawing.
    redraw() {
      this.frame ??= requestAnimationFrame(() => {
        this.frame = null;
        this.draw();
      });
    },
    draw() {
      const pen = this.cleared(this.$refs.canvas);
      const scene = this.shown;
      this.drawn = ["before", "after", "patch", "mask"].filter((name) => scene?.[name]).join(" ");
      if (!scene) return;
      const whole = [0, 0, scene.width, scene.height];
      const divider = this.inImage({ x: this.split * this.$el.clientWidth, y: 0 }).x;
      this.drawImage(pen, scene.before, whole);
      this.drawMask(pen, whole, scene.mask, this.strokes);
      if (!this.compares) return;

      pen.beginPath();
      pen.rect(divider, 0, Math.max(scene.width - divider, 0), scene.height);
      pen.clip();
      if (scene.after) {
        this.drawImage(pen, scene.after, whole);
        this.drawMask(pen, whole, null, this.strokes.slice(this.applied));
      }
      if (scene.patch) this.drawPatch(pen, scene.patch);
    },
    // A blank context, in the image's pixels.
    cleared(canvas) {
      const density = window.devicePixelRatio;
      canvas.width = Math.max(Math.round(this.$el.clientWidth * density), 1);
      canvas.height = Math.max(Math.round(this.$el.clientHeight * density), 1);
      const pen = canvas.getContext("2d");
      const origin = this.origin();
      pen.setTransform(density * this.zoom, 0, 0, density * this.zoom, density * origin.x, density * origin.y);
      return pen;
    },
    drawImage(pen, address, box, isOnSquares = this.shown.hasAlpha) {
      const image = this.images.get(address);
      pen.imageSmoothingEnabled = this.zoom * window.devicePixelRatio * box[2] < 2 * image.width;
      pen.imageSmoothingQuality = "high";
      pen.clearRect(...box);
      if (isOnSquares) this.drawSquares(pen, box);
      pen.drawImage(image, ...box);
    },
    // What shows through transparent pixels. They keep their size on the screen.
    drawSquares(pen, box) {
      const pattern = pen.createPattern(this.squares, "repeat");
      pattern.setTransform(new DOMMatrix().scale(1 / this.zoom));
      pen.fillStyle = pattern;
      pen.fillRect(...box);
    },
    drawPatch(pen, { image, box }) {
      this.drawImage(pen, image, box);
      pen.strokeStyle = "#5eead4";
      pen.lineWidth = 1.5 / this.zoom;
      pen.setLineDash([6 / this.zoom, 4 / this.zoom]);
      pen.strokeRect(...box);
    },
    drawMask(target, whole, uploaded, confirmed) {
      const strokes = [...confirmed, ...this.unconfirmed];
      if (!strokes.length && !uploaded) return;
      const pen = this.cleared(this.maskCanvas);
      if (uploaded) this.drawImage(pen, uploaded, whole, false);
      pen.lineCap = pen.lineJoin = "round";
      for (const { points, radius, erases } of strokes) {
        pen.globalCompositeOperation = erases ? "destination-out" : "source-over";
        pen.lineWidth = 2 * radius;
        pen.beginPath();
        pen.moveTo(points[0][0] + 0.001, points[0][1]); // a line of no length is not drawn
        for (const [x, y] of points) pen.lineTo(x, y);
        pen.stroke();
      }
      pen.globalCompositeOperation = "source-in";
      pen.fillStyle = MASK_COLOUR;
      pen.fillRect(...whole);

      target.save();
      target.resetTransform();
      target.globalAlpha = 0.55;
      target.drawImage(this.maskCanvas, 0, 0);
      target.restore();
    },
  },
};

function checkerboard() {
  const tile = document.createElement("canvas");
  tile.width = tile.height = 2 * SQUARE;
  const pen = tile.getContext("2d");
  pen.fillStyle = "#ffffff";
  pen.fillRect(0, 0, 2 * SQUARE, 2 * SQUARE);
  pen.fillStyle = "#cccccc";
  pen.fillRect(0, 0, SQUARE, SQUARE);
  pen.fillRect(SQUARE, SQUARE, SQUARE, SQUARE);
  return tile;
}

function clamp(value, least, most) {
  return Math.min(Math.max(value, least), most);
}

function loaded(address) {
  return new Promise((resolve, reject) => {
    const image = new Image();
    image.onload = () => resolve(image);
    image.onerror = reject;
    image.src = address;
  });
}
