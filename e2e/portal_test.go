package e2e

import (
	"context"
	"fmt"
	"os/exec"
	"strconv"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/weirswitch/weir/internal/ldaptest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/testbed"
)

type css = chromedp.CSS

// browser starts Chromium inside a host.
func (l lab) browser(host string) context.Context {
	l.t.Helper()
	anchor := exec.Command("sleep", "600")
	must(l.t, l.Node(host).Launch(anchor))
	go anchor.Wait() //nolint:errcheck // the lab's end kills it
	nsenter, err := exec.LookPath("nsenter")
	must(l.t, err)
	ctx, cancel := context.WithTimeout(context.Background(), 4*testbed.DefaultPatience)
	l.t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.IgnoreCertErrors,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.ModifyCmdFunc(func(c *exec.Cmd) {
			c.Path, c.Args = nsenter, append([]string{"nsenter", "--net", "--mount", "--pid", "--target", strconv.Itoa(anchor.Process.Pid)}, c.Args...)
		}))...)
	l.t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	l.t.Cleanup(cancel)
	return ctx
}

func TestPortalLoginInChromium(t *testing.T) {
	begin(t)
	l := policed(t, "layer users\nlayer others\nhttp_redirect() <= usrc(unauthenticated) ^ tpdst(http)\n", "  e: {mac: \"02:00:00:00:00:05\"}\n  web: {mac: \"02:00:00:00:00:06\"}\n#users",
		"  e: {mac: \"02:00:00:00:00:05\", dhcp: true}\n  web: {mac: \"02:00:00:00:00:06\", dhcp: true, services: http 80}", "e s1, web s2")
	directory := ldaptest.Start(t, ldaptest.Config{
		Users: []ldaptest.User{{Name: "ann", Password: "correct horse", Groups: []string{"staff"}}}, Address: "127.0.0.1:389",
		Launch: func(argv []string) {
			slapd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
			must(t, l.Node("controller").Enter(slapd.Start))
			t.Cleanup(func() { _ = slapd.Wait() }) // killed
		},
	})
	l.edit("network.yaml", "#users", fmt.Sprintf("users: {ldap: {url: %q, bind-dn: %q, password-file: %q, base: %q, group-base: %q, groups: [staff]}}",
		directory.URL, ldaptest.BindDN, directory.PasswordFile, ldaptest.Base, ldaptest.GroupBase))
	l.edit("policy", "layer users\n", "layer users\nallow() <= in(staff, USRC) ^ hdst(web)\n")
	l.do("reload controller", "e runs curl -si --noproxy '*' -m 2 http://web/ => Location: https://portal.weir.internal/", "e cannot reach web ping")

	browser := l.browser("e")
	// A load is abandoned if the host gains an address meanwhile.
	nstest.Eventually(t, "the portal", func() bool {
		err := chromedp.Do(browser, chromedp.Navigate("http://web.weir.internal/"))
		if err != nil {
			t.Log(err)
		}
		return err == nil
	})
	must(t, chromedp.Do(browser, chromedp.SendKeys(css("#user"), "ann"), chromedp.SendKeys(css("#password"), "wrong"), chromedp.Click(css("#login")), chromedp.WaitVisible(css("[role=alert]"))))
	l.do("e cannot reach web ping")
	must(t, chromedp.Do(browser, chromedp.SendKeys(css("#password"), "correct horse"), chromedp.Click(css("#login")), chromedp.WaitVisible(css("#logout"))))
	l.do("e reaches web ping", "e runs curl -s --noproxy '*' -m 2 http://web/ => web", "controller runs weir who ann => 02:00:00:00:00:05", "a cannot reach web ping")
	flow := l.startTalk("e", "web", 7000)
	must(t, chromedp.Do(browser, chromedp.Click(css("#logout")), chromedp.WaitNotPresent(css("#logout"))))
	l.do("controller runs weir show journal --action revoked => :7000")
	nstest.Eventually(t, "the user's flow to stop", func() bool { return !flow.passes(silence) })
	l.do("e cannot reach web ping")
}
