import { call, keepToken } from "./api.js";
import { brand, code, field, form, h, notice, put } from "./dom.js";

// signIn asks for a token until the controller accepts one, and resolves to its holder.
export function signIn() {
  return new Promise((resolve) => {
    const input = h("input", { id: "token", type: "password", required: true, autocomplete: "off", pattern: "[ -~]+" });
    const problem = h("div", { hidden: true });
    async function submit() {
      const token = input.value.trim();
      try {
        resolve(await call("whoami", undefined, token).then((me) => (keepToken(token), me)));
      } catch (error) {
        put(problem, notice(error.message)).hidden = false;
        input.select();
      }
    }
    put(document.body, form({ class: "signin card stack" }, submit,
      brand(), h("h1", {}, "Sign in to the console"), field("Token", input), problem,
      h("button", { id: "signin", class: "primary" }, "Sign in"),
      h("p", { class: "soft" }, "Make one on the controller with ", code("weir token create NAME"), ". This tab keeps it until you close it.")));
    input.focus();
  });
}
