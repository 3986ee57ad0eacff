// Addresses are relative, so that the page also works under a proxy's sub-path.

export const address = (route, parameters) => `api/${route}?${new URLSearchParams(parameters)}`;

export const thumbnailAddress = (id, more = {}) => address("thumbnail", { id, ...more });

/** The response, or an Error with the server's own words. */
export async function request(url, options = {}) {
  let response;
  try {
    response = await fetch(url, options);
  } catch (error) {
    if (error.name === "AbortError") throw error;
    throw new Error("The server does not answer. Is rsretrieval serve still running?");
  }
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Error(problem.detail ?? `The server answered with status ${response.status}.`);
}

export const getJson = async (url, options) => (await request(url, options)).json();

export function postJson(route, parameters, content, signal) {
  const [headers, body] = [{ "Content-Type": "application/json" }, JSON.stringify(content)];
  return request(address(route, parameters), { method: "POST", headers, body, signal });
}

/** Search by the parameters' scenes, or by a file. */
export function search(parameters, file, signal) {
  const headers = { "Content-Type": "application/octet-stream" };
  const upload = file ? { method: "POST", body: file, headers } : {};
  return request(address("search", parameters), { ...upload, signal });
}
