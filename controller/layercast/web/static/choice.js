// What the user has chosen. It lives in the page's address, and only the user changes it.
//
// `session` names a session, a line-up or a channel, and is empty for all sessions. At most one of
// `viewer`, `link` and `switch` is picked. `tab` and `sort` say which table is shown, and how.

const UNPICKED = { viewer: undefined, link: undefined, switch: undefined };

export const chosen = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

// Back undoes a change, unless it is too small to be a step of its own.
export function choose(changes, { isStep = true } = {}) {
  const entries = Object.entries({ ...chosen(), ...changes }).filter(([, value]) => value !== undefined);
  const address = `#${new URLSearchParams(entries)}`;
  if (address !== location.hash) history[isStep ? "pushState" : "replaceState"](null, "", address);
  dispatchEvent(new PopStateEvent("popstate"));
}

export const pick = (picked = {}) => choose({ ...UNPICKED, ...picked });

export const chooseSession = (session) => pick({ session, tab: undefined, sort: undefined });

export const onChoice = (listener) => addEventListener("popstate", listener);
