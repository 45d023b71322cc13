// Sends the chosen or dropped files to the server, one request each, and then names their batch.
const BUSY = "The file was not taken, since another is being restored; cancel that, or wait for it.";

export default {
  template: `
    <div class="picker" :class="{ hovered }" role="button" tabindex="0" :aria-label="label"
         @click="$refs.input.click()" @keydown.enter.space.prevent="$refs.input.click()">
      <input ref="input" type="file" multiple hidden :webkitdirectory="takesFolders" :data-for="label"
             @click.stop @change="sendChosen">
      <slot></slot>
      <progress v-if="share !== null" :value="share" aria-label="Upload"></progress>
    </div>`,
  props: {
    label: String,
    address: String,
    mostBytes: Number,
    tooLarge: String,
    takesFolders: Boolean,
    takesAllDrops: Boolean,
  },
  emits: ["started", "uploaded", "refused"],
  data: () => ({ hovered: false, share: null }),
  mounted() {
    const target = this.takesAllDrops ? document : this.$el.closest(".q-field__control");
    // Until there is an input, a file that falls on a side file's field is meant as the input.
    const isMeant = () => this.takesAllDrops || this.$el.closest(".form").dataset.hasInput === "true";
    const listen = (type, act) =>
      target?.addEventListener(type, (event) => {
        if (!event.dataTransfer.types.includes("Files") || !isMeant()) return;
        event.preventDefault(); // or the browser would leave the page, to show the file
        event.stopPropagation();
        act(event);
      });
    listen("dragover", () => (this.hovered = true));
    listen("dragleave", () => (this.hovered = false));
    listen("drop", this.sendDropped);
  },
  methods: {
    async sendChosen() {
      const files = [...this.$refs.input.files].map((file) => ({ file, name: file.webkitRelativePath || file.name }));
      this.$refs.input.value = ""; // so that the same file can be chosen again
      await this.send(files);
    },
    async sendDropped(event) {
      this.hovered = false;
      if (this.$el.closest("[inert]")) return this.$emit("refused", BUSY);
      const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
      await this.send((await Promise.all(items.map(filesOfItem))).flat());
    },
    async send(all) {
      const files = all.filter(({ name }) => all.length === 1 || !name.split("/").at(-1).startsWith("."));
      if (!files.length) return;
      const total = files.reduce((sum, { file }) => sum + file.size, 0);
      if (total > this.mostBytes) return this.$emit("refused", this.tooLarge);

      this.upload?.abort(); // the later choice is the one that is meant
      this.upload = new AbortController();
      const { signal } = this.upload;
      const batch = crypto.randomUUID();
      let sent = 0;
      this.share = 0;
      this.$emit("started");
      try {
        for (const { file, name } of files) {
          const url = `${this.address}/${batch}?${new URLSearchParams({ name })}`;
          await put(url, file, signal, (bytes) => (this.share = (sent + bytes) / (total || 1)));
          sent += file.size;
        }
        this.$emit("uploaded", batch);
      } catch (error) {
        if (!signal.aborted) this.$emit("refused", error.message);
      } finally {
        if (!signal.aborted) this.share = null;
      }
    },
  },
};

function put(url, file, signal, onProgress) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest(); // fetch tells no progress
    request.open("PUT", url);
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onload = () => (request.status < 300 ? resolve() : reject(new Error(request.responseText)));
    request.onerror = () => reject(new Error(`${file.name} could not be uploaded; try again.`));
    request.onabort = reject;
    signal.onabort = () => request.abort();
    request.send(file);
  });
}

async function filesOfItem(item) {
  const entry = item.webkitGetAsEntry();
  if (entry?.isDirectory) return filesOfEntry(entry);
  const file = item.getAsFile();
  return [{ file, name: file.name }];
}

async function filesOfEntry(entry) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) => entry.file(resolve, reject));
    return [{ file, name: entry.fullPath }];
  }
  const reader = entry.createReader();
  const files = [];
  for (;;) {
    const children = await new Promise((resolve, reject) => reader.readEntries(resolve, reject)); // a hundred a time
    if (!children.length) return files;
    for (const child of children) files.push(...(await filesOfEntry(child)));
  }
}
