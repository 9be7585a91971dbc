// Changing the document. Names come from users, so they are only ever set as text.

export const byId = (id) => document.getElementById(id);
export const copy = (id) => byId(id).content.firstElementChild.cloneNode(true);

// Text that has not changed is left alone, so that it can be selected.
export function put(parent, selector, text) {
  const element = parent.querySelector(selector);
  if (element.textContent !== String(text)) element.textContent = text;
  return element;
}

// Shows a text, or hides its element if the text is empty.
export function tell(parent, selector, text) {
  const element = put(parent, selector, text);
  element.hidden = !text;
  return element;
}

// Gives a list one child for each item. A child whose key is still wanted is kept, with the keyboard's focus.
export function keep(list, items, keyOf, build) {
  const known = new Map([...list.children].map((child) => [child.dataset.key, child]));
  const children = items.map((item) => {
    const key = JSON.stringify(keyOf(item));
    const child = known.get(key) ?? build(item);
    child.dataset.key = key;
    return child;
  });
  if (children.length !== list.children.length || children.some((child, i) => child !== list.children[i])) {
    const focused = document.activeElement;
    list.replaceChildren(...children);
    if (focused !== document.activeElement) focused.focus({ preventScroll: true });
  }
  return children;
}
