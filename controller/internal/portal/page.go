package portal

import (
	"crypto/sha256"
	"encoding/base64"
	"html/template"
	"net/netip"
)

const style = `
:root{color-scheme:light dark;font:16px/1.5 system-ui,sans-serif}
body{margin:0;min-height:100vh;display:grid;place-items:center;background:#8881}
main{box-sizing:border-box;width:min(24rem,92vw);padding:2rem;background:Canvas;border:1px solid #8884;border-radius:.75rem;overflow-wrap:anywhere}
h1{margin:0 0 1rem;font-size:1.4rem}
label{display:block;margin-top:1rem;font-weight:600}
input,button{box-sizing:border-box;width:100%;padding:.6rem;font:inherit;border:1px solid #888;border-radius:.4rem}
button{margin-top:1.5rem;border:0;background:#0b6285;color:#fff;font-weight:600;cursor:pointer}
[role=alert]{padding:.6rem .8rem;border-left:4px solid #c92a2a;background:#c92a2a22}
summary,footer{margin-top:1.5rem}
footer{font-size:.85rem;opacity:.75}
`

var page = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1">
<title>Network login</title>
<style>` + style + `</style>
<main>
<h1>{{if .Users}}You are logged in{{else}}Log in to the network{{end}}</h1>
{{with .Problem}}<p role="alert">{{.}}</p>{{end}}
{{if .Users}}
<p>Logged in at this machine: {{range $i, $name := .Users}}{{if $i}}, {{end}}<strong>{{$name}}</strong>{{end}}</p>
{{with .Next}}<p>Continue to <a id="next" href="{{.}}" rel="noreferrer">{{.}}</a></p>{{end}}
<form method="post" action="/logout"><button id="logout">Log out</button></form>
<details{{if .Problem}} open{{end}}><summary>Log in as another user too</summary>{{template "form" .}}</details>
{{else}}{{template "form" .}}{{end}}
<footer>Your address is {{.IP}}</footer>
</main>
</html>
{{define "form"}}<form method="post" action="/login">
<input type="hidden" name="next" value="{{.Next}}">
<label for="user">Name</label>
<input id="user" name="user" value="{{.Name}}" autocomplete="username" autocapitalize="none" spellcheck="false" required autofocus>
<label for="password">Password</label>
<input id="password" name="password" type="password" autocomplete="current-password" required>
<button id="login">Log in</button>
</form>{{end}}`))

var contentPolicy = func() string {
	sum := sha256.Sum256([]byte(style))
	return "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
}()

type view struct {
	IP                  netip.Addr
	Users               []string
	Name, Next, Problem string
}
