// Downloads of what "fieldbus export" writes.

import { downloadLink, get } from "./api.js";
import { byId, element, say } from "./dom.js";

const EXPORT_PATIENCE = 60000;
const KINDS = [
  [".dbc", "CAN database for CANalyzer, CANoe and cantools"],
  [".cin", "CAPL functions that send each object with the correct length"],
  [".eds", "CANopen data sheet (CiA 306)"],
  [".dcf", "CANopen configuration, with node ID and bit rate"],
  [".xdd", "CANopen device description (CiA 311)"],
  [".gsd", "PROFIBUS device description"],
  [".dp.md", "PROFIBUS process image and records, as documentation"],
  [".dp.json", "PROFIBUS process image and records, for programs"],
  [".ids.md", "The CAN IDs of all devices"],
  [".symbols.asc", "PLC symbol table for STEP 7"],
  [".tags.sdf", "PLC tags for TIA Portal"],
  [".tags.csv", "PLC tags as a table"],
  ["modbus-registers.csv", "Modbus register map"],
  [".scl", "PLC source in SCL"],
  [".awl", "PLC source in STL"],
  [".st", "PLC source in Structured Text"],
  [".md", "Documentation"],
];
let loaded = false;

const row = ({ name, size }) =>
  element(
    "tr",
    {},
    element("td", {}, element("a", { href: downloadLink("file", { name }), download: name }, name)),
    element("td", {}, KINDS.find(([ending]) => name.toLowerCase().endsWith(ending))?.[1]),
    element("td", { class: "number" }, `${(size / 1000).toFixed(1)} kB`),
  );

export function start() {
  byId("all-files").href = downloadLink("archive");
}

export async function refresh() {
  if (loaded) return;
  try {
    const { files } = await get("files", {}, EXPORT_PATIENCE);
    loaded = true;
    byId("file-rows").replaceChildren(...files.map(row));
    byId("all-files").hidden = !files.length;
    say(byId("file-note"), files.length ? "The files that 'fieldbus export' writes for this plant" : "No device is on a bus, so there is nothing to export.");
  } catch (error) {
    say(byId("file-note"), error.message);
  }
}
