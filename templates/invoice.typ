// The PDF of an invoice or a credit note. billing/notices/pdf.py passes in its content as JSON.
#let invoice = json(bytes(sys.inputs.invoice))
#let grey = luma(95)
#let fonts = ("Libertinus Serif", "Noto Sans Arabic", "Noto Sans Devanagari", "Noto Sans Thai", "Noto Sans CJK JP")
#let rule = 0.5pt + luma(200)

// Lets a run of 30 or more characters without a space break anywhere, so that it cannot overflow its column.
// Scripts that join their letters, or that have their own rules for breaking lines, are left alone.
#show regex("[^\s\p{Arabic}\p{Devanagari}\p{Hebrew}\p{Thai}\p{Han}\p{Hiragana}\p{Katakana}]{30,}"): run => run.text.clusters().map(box).join(h(0pt))

#set document(title: invoice.title + " " + invoice.number)
#set text(font: fonts, size: 11pt, number-width: "tabular")
#set page(paper: "a4", margin: 2.2cm, footer: context text(size: 9pt, fill: grey)[
  #invoice.number
  #if invoice.sandbox [· From a sandbox: no money has moved]
  #h(1fr)
  Page #counter(page).display("1 of 1", both: true)
])

#let party(heading, who) = [
  #text(fill: grey, heading) \
  #strong(who.name)
  #for line in who.lines [ \ #line ]
]

#if invoice.logo.len() > 0 {
  block(below: 0.8cm, box(width: 6cm, height: 1.6cm, align(left, image(bytes(invoice.logo), height: 100%, fit: "contain"))))
}
#grid(
  columns: (1fr, auto),
  column-gutter: 1cm,
  [#text(size: 22pt, weight: "bold", fill: rgb(invoice.color), invoice.title) \ #text(size: 13pt, invoice.number)],
  grid(
    columns: 2,
    column-gutter: 1em,
    row-gutter: 0.65em,
    ..invoice.facts.map(((name, value)) => (text(fill: grey, name), value)).flatten(),
  ),
)
#v(0.8cm)
#grid(columns: (1fr, 1fr), column-gutter: 1cm, party("From", invoice.seller), party("Billed to", invoice.buyer))
#v(0.8cm)
// `standing` is an invoice's payment status, or a credit note's reason.
#text(size: 14pt, weight: "bold", invoice.standing)

#table(
  columns: (1fr, auto),
  align: (left, right),
  inset: (x: 0pt, y: 8pt),
  column-gutter: 0pt,
  stroke: (bottom: rule, top: none, x: none),
  table.header(text(fill: grey)[Description], text(fill: grey)[Amount]),
  ..invoice.lines.map(line => (
    pad(right: 1cm)[
      #line.label
      #for small in (line.detail, line.note).filter(small => small != "") [ \ #text(size: 9.5pt, fill: grey, small) ]
      #if line.parts.len() > 0 {
        pad(left: 1em, text(size: 9.5pt, fill: grey, grid(
          columns: (auto, 1fr, auto),
          align: (left, left, right),
          column-gutter: 1em,
          row-gutter: 0.6em,
          ..line.parts.map(part => (part.label, part.detail, part.amount)).flatten(),
        )))
      }
    ],
    line.amount,
  )).flatten(),
)

#align(right, block(breakable: false, grid(
  columns: 2,
  align: (left, right),
  column-gutter: 1.5cm,
  row-gutter: 0.9em,
  ..invoice.totals.map(row => (row.label, row.amount).map(cell => if row.strong { strong(cell) } else { cell })).flatten(),
)))

#v(0.8cm)
#for remark in invoice.remarks { par(text(size: 10pt, remark)) }
