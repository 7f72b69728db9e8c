// The browser's own Print prints the page, of which a frame is one screenful. So while it prints, the page
// holds a copy of the report in the place of the app.

import { element } from "./dom.js";

// `frameToPrint` gives the report's frame, or else a text that says why there is none.
export function printInstead(frameToPrint) {
  let undo = () => {};
  addEventListener("beforeprint", () => {
    undo();
    const frame = frameToPrint();
    const report = frame.contentDocument;
    const sheet = new CSSStyleSheet();
    const rules = report?.querySelector("style")?.textContent ?? "";
    sheet.replaceSync(`@media print { body > :not(.paper) { display: none; } } @media screen { .paper { display: none; } }`);
    const style = new CSSStyleSheet({ media: "print" });
    style.replaceSync(rules);
    const parts = report ? [...report.body.children].map((part) => document.importNode(part, true)) : [element("p", {}, frame)];
    for (const part of parts) part.classList.add("paper");
    document.adoptedStyleSheets = [style, sheet];
    document.body.append(...parts);
    undo = () => {
      for (const part of parts) part.remove();
      document.adoptedStyleSheets = [];
    };
  });
  addEventListener("afterprint", () => undo());
}
