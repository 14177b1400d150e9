// Calls to the controller, and the token that they carry.

const key = "weir-token";
const patience = 30_000;

export const hasToken = () => sessionStorage.getItem(key) !== null;
export const keepToken = (token) => sessionStorage.setItem(key, token);

// signOut reloads, so that nothing that was read stays in the page.
export function signOut() {
  sessionStorage.removeItem(key);
  location.reload();
}

export async function call(route, input, token = sessionStorage.getItem(key)) {
  const request = { headers: { Authorization: `Bearer ${token}` }, signal: AbortSignal.timeout(patience) };
  if (input !== undefined) {
    request.method = "POST";
    request.headers["Content-Type"] = "application/json";
    request.body = JSON.stringify(input);
  }
  const response = await fetch(`/v1/${route}`, request).catch(() => {
    throw new Error("The controller does not answer. Check that it runs, and any tunnel to it.");
  });
  if (response.status === 401 && hasToken()) signOut();
  if (!response.ok) throw new Error((await response.json().catch(() => null))?.error ?? `The controller answered ${response.status}.`);
  return response.json();
}

// poll runs step now and after each pause, while the tab is visible and until signal aborts.
// report gets the error, or null after a success.
export async function poll(signal, pause, step, report) {
  for (let first = true; !signal?.aborted; first = false) {
    if (first || !document.hidden) {
      const error = await step().then(() => null, (e) => e);
      if (!signal?.aborted) report(error);
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

// latest makes a call whose answer, or error, is used only if no later one has begun.
export function latest(route) {
  let turn = 0;
  return async (input, use, fail) => {
    const mine = ++turn;
    try {
      const answer = await call(route, input);
      if (mine === turn) use(answer);
    } catch (error) {
      if (mine === turn) fail(error);
    }
  };
}
