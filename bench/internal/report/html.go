package report

import (
	"html/template"
	"io"
)

const page = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>heal bench</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 900px; margin: 2em auto; padding: 0 1em }
h2 { font-size: 1.15em; margin-top: 2em }
.origin { color: #555; border-top: 1px solid #ccc; padding-top: 1em; overflow-wrap: anywhere }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .3em 1.2em .3em 0; border-bottom: 1px solid #e2e2e2; text-align: left; vertical-align: top }
svg { display: block; max-width: 100%; height: auto; margin: 1.5em 0 }
</style>
<h1>heal bench</h1>
{{range .}}
<p class="origin"><code>{{.Command}}</code><br>heal {{.Heal}} on {{.Machine}}, {{.Time.Format "2006-01-02 15:04 MST"}}</p>
{{range .Sections}}
<h2>{{.Title}}</h2>
<div class="table"><table>
<tr>{{range .Header}}<th>{{.}}</th>{{end}}</tr>
{{range .Rows}}<tr>{{range .}}<td>{{.}}</td>{{end}}</tr>
{{end}}</table></div>
{{range .Notes}}<p>{{.}}</p>
{{end}}{{range .Plots}}{{svg .}}{{end}}
{{end}}{{end}}
</html>
`

// WriteHTML writes the reports as one page that loads nothing else.
func WriteHTML(w io.Writer, reports ...*Report) error {
	svg := func(p Plot) template.HTML { return template.HTML(p.SVG()) }
	return template.Must(template.New("page").Funcs(template.FuncMap{"svg": svg}).Parse(page)).Execute(w, reports)
}
