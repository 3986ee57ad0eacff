// Shows the OpenAPI description.

import { getJson } from "./api.js";
import { element } from "./dom.js";

/** Descriptions are Markdown, of which they use only `code`. */
const prose = (text = "") => text.split("`").map((t, i) => (i % 2 ? element("code", {}, t) : t));

function typeText(schema) {
  if (schema.$ref) return schema.$ref.split("/").at(-1);
  if (schema.anyOf) return schema.anyOf.map(typeText).join(" or ");
  if (schema.enum) return schema.enum.join(", ");
  if (schema.items) return `list of ${typeText(schema.items)}`;
  return "maximum" in schema ? `${schema.minimum} to ${schema.maximum}` : (schema.type ?? "any");
}

function row(name, schema, description) {
  const hasDefault = ["string", "number", "boolean"].includes(typeof schema.default);
  const type = typeText(schema) + (hasDefault ? `; default ${schema.default}` : "");
  const cells = [type, description].map((text) => element("td", {}, ...prose(text)));
  return element("tr", {}, element("th", { scope: "row" }, name), ...cells);
}

function contentText(verb, content) {
  const kinds = Object.entries(content).map(([kind, { schema }]) => {
    return schema?.$ref ? `${typeText(schema)} as ${kind}` : kind;
  });
  return element("p", { className: "muted" }, `${verb} ${kinds.join(", or ")}.`);
}

function section(title, rows, ...texts) {
  const table = rows.length && element("table", {}, ...rows);
  return element("section", { className: "panel" }, element("h2", {}, title), ...texts, table);
}

function routeSection(path, method, { description, parameters = [], requestBody, responses }) {
  return section(
    `${method.toUpperCase()} ${path}`,
    parameters.map((parameter) => row(parameter.name, parameter.schema, parameter.description)),
    element("p", {}, ...prose(description)),
    requestBody && contentText("Takes", requestBody.content),
    contentText("Gives", responses[200].content),
  );
}

function schemaSection([title, { properties }]) {
  return section(title, Object.entries(properties).map(([name, s]) => row(name, s, s.description)));
}

const main = document.querySelector("main");
try {
  const { info, paths, components } = await getJson("openapi.json");
  const routes = Object.entries(paths).flatMap(([path, methods]) => {
    return Object.entries(methods).map(([method, route]) => routeSection(path, method, route));
  });
  const schemas = Object.entries(components.schemas).map(schemaSection);
  main.append(element("p", {}, ...prose(info.description)), ...routes, ...schemas);
} catch (error) {
  main.append(element("p", { className: "notice error" }, error.message));
}
