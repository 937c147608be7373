// A form, built from a JSON Schema. The node checks the request against the whole schema, so what
// has no input of its own is typed as JSON.

import { parse } from "./api.js";
import { h, quiet } from "./dom.js";

/** `read` gives undefined for what was left empty. @typedef {{element: HTMLElement, read: () => unknown}} Field */

/** A schema can refer to itself. */
const MAX_DEPTH = 4;

/** @type {(schema: any) => Field} */
export function formOf(schema) {
  if (schema == null) {
    const input = h("textarea", { rows: 6, name: "body" });
    return { element: h("label", {}, "Body, as text", input), read: () => input.value };
  }
  return field(schema, schema, "body", true, 0);
}

/** Follows a reference within the schema. @type {(schema: any, root: any) => any} */
function resolve(schema, root) {
  if (typeof schema?.$ref !== "string" || !schema.$ref.startsWith("#/")) return schema;
  const target = schema.$ref.slice(2).split("/").reduce((at, key) => at?.[key], root);
  return { ...target, ...schema };
}

/** @type {(given: any, root: any, name: string, required: boolean, depth: number) => Field} */
function field(given, root, name, required, depth) {
  const schema = resolve(given, root) ?? {};
  const types = [schema.type ?? []].flat().filter((type) => type !== "null");
  const type = types.length === 1 ? types[0] : undefined;
  const title = [String(schema.title ?? name), !required && quiet(" (optional)")];
  const help = schema.description && quiet(String(schema.description));

  if (schema.properties && (type ?? "object") === "object" && depth < MAX_DEPTH) {
    const needs = (key) => required && [schema.required].flat().includes(key);
    const fields = Object.entries(schema.properties).map(([key, it]) => [key, field(it, root, key, needs(key), depth + 1)]);
    const read = () => {
      const filled = fields.map(([key, it]) => [key, it.read()]).filter(([, value]) => value !== undefined);
      return filled.length > 0 || required ? Object.fromEntries(filled) : undefined;
    };
    const inputs = fields.map(([, it]) => it.element);
    const element = depth === 0 ? h("div", {}, help, inputs) : h("fieldset", {}, h("legend", {}, title), help, inputs);
    return { element, read };
  }
  const { input, read } = control(schema, type, { name, required });
  return { element: h("label", {}, h("span", {}, title), help, input), read };
}

/** @type {(schema: any, type: string | undefined, common: {name: string, required: boolean}) => {input: HTMLElement, read: () => unknown}} */
function control(schema, type, common) {
  const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const choices = Array.isArray(schema.enum) ? schema.enum : type === "boolean" && [true, false];
  if (choices) {
    const option = (it, index) => h("option", { value: index, selected: it === schema.default }, text(it));
    const input = h("select", common, h("option", { value: "" }), choices.map(option));
    return { input, read: () => (input.value === "" ? undefined : choices[input.value]) };
  }
  const value = schema.default === undefined ? undefined : text(schema.default);
  if (type === "string") {
    const input = h("input", { ...common, value, minlength: schema.minLength });
    return { input, read: () => input.value || undefined };
  }
  if (type === "integer" || type === "number") {
    const step = type === "integer" ? 1 : "any";
    const least = type === "integer" && schema.minimum !== undefined ? Math.ceil(schema.minimum) : schema.minimum;
    const input = h("input", { ...common, value, type: "number", step, min: text(least), max: text(schema.maximum) });
    return { input, read: () => (input.value === "" ? undefined : exactly(input.value)) };
  }
  const input = h("textarea", { ...common, rows: 3, placeholder: "JSON", spellcheck: "false" }, JSON.stringify(schema.default));
  const read = () => (input.value.trim() === "" ? undefined : parse(input.value));
  input.oninput = () => {
    try {
      read();
      input.setCustomValidity("");
    } catch (error) {
      input.setCustomValidity(`This is not JSON: ${error.message}`);
    }
  };
  return { input, read };
}

/** @type {(digits: string) => unknown} */
function exactly(digits) {
  try {
    return parse(digits);
  } catch {
    // Such as ".5" or "007", which an input takes and JSON does not.
    return Number(digits);
  }
}
