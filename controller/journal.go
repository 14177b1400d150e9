package controller

import (
	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
)

func (c *Controller) startJournal() error {
	c.journal = journal.Open(c.store, journal.Config{Replica: c.options.Replica, Limits: func() registry.Journal { return c.network.Load().Journal }, Log: c.log})
	c.closers = append(c.closers, c.journal.Close)
	rpc.Handle(&c.admin, api.Who, func(q api.WhoQuery) ([]api.Binding, error) { return c.journal.Who(q.Subject, q.At) })
	rpc.Handle(&c.admin, api.SearchJournal, c.journal.Search)
	c.collectors = append(c.collectors, func(m metrics.Sink) {
		m.Counter("controller_journal_verdicts_total", "Verdicts written to the journal.", c.journal.Written())
		m.Counter("controller_journal_dropped_total", "Verdicts lost to a full buffer or a failing store.", c.journal.Dropped())
		m.Counter("controller_journal_failures_total", "Rounds of writing or trimming the journal that failed.", c.journal.Failures())
	})
	return nil
}
