"""A file picker that sends a file in parts, since Jupyter drops a message of over 10 MiB.

A script takes over the click of the usual upload button. It writes each part into a hidden text
field, as "offset,size of the file,base64,name", and the kernel empties the field to ask for the
next. Where a page runs no such script, the button sends the file whole.
"""

import base64
import html
from collections.abc import Callable

import ipywidgets

from ..files.records import MAX_BYTES

# 3 MiB, which makes a message of 4 MiB in base64.
_PART_BYTES = 3_145_728
_SCRIPT = """
const POLL_MILLISECONDS = 30;
const box = this.closest('.tfpde-picker');
const input = document.createElement('input');
input.type = 'file';

function say(text) {
  box.querySelector('output').textContent = text;
}

// Resolves to null if the file cannot be read.
function readAsBase64(part) {
  return new Promise(resolve => {
    const reader = new FileReader();
    reader.onerror = () => resolve(null);
    reader.onload = () => resolve(reader.result.split(',')[1] || '');
    reader.readAsDataURL(part);
  });
}

async function sendToKernel(text) {
  const field = box.querySelector('textarea');
  field.value = text;
  field.dispatchEvent(new Event('change', {bubbles: true}));
  while (field.value) {
    await new Promise(resolve => setTimeout(resolve, POLL_MILLISECONDS));
  }
}

input.onchange = async () => {
  const file = input.files[0];
  if (file.size > MAX_BYTES) {
    say(`${file.name} is over the limit of ${MAX_BYTES / 1e6} MB.`);
    return;
  }
  const end = Math.max(file.size, 1);  // An empty file is sent too, as one empty part.
  for (let offset = 0; offset < end; offset += PART_BYTES) {
    say(`Sending ${file.name}: ${Math.round(100 * offset / end)} %`);
    const part = await readAsBase64(file.slice(offset, offset + PART_BYTES));
    if (part === null) {
      say(`${file.name} cannot be opened.`);
      return;
    }
    await sendToKernel([offset, file.size, part, file.name].join(','));
  }
  say('');
};

box.addEventListener('click', event => {
  if (event.target.closest('button')) {
    event.stopPropagation();
    input.value = '';  // So that the same file can be chosen again.
    input.click();
  }
}, {capture: true});
"""


class FilePicker:
    """Calls `receive` with the name and the content of each chosen file. Show its `box`."""

    def __init__(self, receive: Callable[[str, bytes], None]) -> None:
        self._receive = receive
        self._received = bytearray()

        self.button = ipywidgets.FileUpload(description="Choose a file", layout={"width": "170px"})
        self.button.observe(self._on_whole_file, "value")
        self._field = ipywidgets.Textarea(continuous_update=False, layout={"display": "none"})
        self._field.observe(self._on_part, "value")

        script = html.escape(f"const PART_BYTES = {_PART_BYTES}, MAX_BYTES = {MAX_BYTES};{_SCRIPT}")
        # A widget's HTML runs no <script>, but it does run the handler of an empty image.
        status = ipywidgets.HTML(f'<img hidden src="data:," onerror="{script}"><output></output>')
        self.box = ipywidgets.HBox([self.button, self._field, status])
        self.box.add_class("tfpde-picker")

    def _on_whole_file(self, change: object) -> None:
        for file in self.button.value:
            self._receive(file["name"], bytes(file["content"]))

    def _on_part(self, change: object) -> None:
        if not self._field.value:
            return
        offset, size, part, name = self._field.value.split(",", maxsplit=3)
        self._received[int(offset) :] = base64.b64decode(part)
        self._field.value = ""
        if len(self._received) == int(size):
            content = bytes(self._received)
            self._received.clear()
            self._receive(name, content)
