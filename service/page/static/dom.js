// Building the page. Text only ever goes in as text, so that no name in a request can become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** The parts of a message from the service, with `code` set as code. */
export const prose = (message) =>
  message.split(/`([^`]+)`/).map((part, index) => (index % 2 ? element("code", {}, part) : part));
