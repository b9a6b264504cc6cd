// The Markdown extensions leave each formula's source in an element of this class, within \( \) if it is inline.
for (const element of document.querySelectorAll(".arithmatex")) {
  const source = element.textContent.replace(/^\\\((.*)\\\)$/s, "$1");
  katex.render(source, element, { displayMode: element.tagName === "DIV", throwOnError: false });
}
