package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// logging holds the flags that every daemon has.
type logging struct {
	level zapcore.Level
	json  bool
}

func (l *logging) flags(c *cobra.Command) {
	c.Flags().TextVar(&l.level, "log-level", zapcore.InfoLevel, "log at this `level` and above: debug, info, warn or error")
	c.Flags().BoolVar(&l.json, "log-json", false, "write the log as JSON lines")
}

// logger writes at most ten like messages a second, and then every thousandth,
// so that no frame can fill the disk.
func (l *logging) logger(c *cobra.Command) *zap.Logger {
	config := zap.NewProductionEncoderConfig()
	config.EncodeTime, config.EncodeDuration = zapcore.ISO8601TimeEncoder, zapcore.StringDurationEncoder
	encoder := zapcore.NewConsoleEncoder(config)
	if l.json {
		encoder = zapcore.NewJSONEncoder(config)
	}
	core := zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(c.ErrOrStderr())), l.level)
	return zap.New(zapcore.NewSamplerWithOptions(core, time.Second, 10, 1000))
}

// hangups must be called before a daemon starts, so that an early SIGHUP does
// not end it.
func hangups() <-chan os.Signal {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGHUP)
	return signals
}

// serve reloads on each signal until the context ends.
func serve(ctx context.Context, signals <-chan os.Signal, log *zap.Logger, reload func() error) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
			if err := reload(); err != nil {
				log.Error("the reload failed", zap.Error(err))
			} else {
				log.Info("reloaded")
			}
		}
	}
}

// reloadCommand suits both daemons, which have the same calls.
func reloadCommand() *cobra.Command {
	return newClient("controller", &cobra.Command{
		Use:   "reload",
		Short: "Make the controller or a switch read its files again, and say if they are wrong",
		Long: "Make the controller or a switch read its files again, and say if they are wrong. It returns once they are in force.\n" +
			"Without --state-dir it asks the controller, or the switch on a machine that runs none.",
		Args: cobra.NoArgs,
	}, func(c *client, _ []string) error {
		runs := func(dir string) bool {
			_, err := os.Stat(string(statedir.Socket(dir)))
			return !errors.Is(err, os.ErrNotExist)
		}
		if dir := statedir.Default("switch"); !c.Flags().Changed("state-dir") && !runs(c.stateDir) && runs(dir) {
			c.stateDir = dir
		}
		if err := ask(c, api.Reload, rpc.None{}, func(*sheet, rpc.None) {}); err != nil {
			return err
		}
		// An older controller has no such call, and the reload has succeeded all the same.
		_ = ask(c, api.ShowWarnings, rpc.None{}, func(_ *sheet, warnings []string) {
			for _, w := range warnings {
				fmt.Fprintln(c.ErrOrStderr(), "warning:", w)
			}
		})
		return nil
	}).Command
}

// overlay sets config from a file, and then from the flags that were given.
// flagged is the struct that the flags wrote to; a flag and its key have one name.
func overlay[T any](c *cobra.Command, path string, flagged T) (config T, err error) {
	config = flagged
	if path == "" {
		return config, nil
	}
	err = yamlfile.Read(path, &config)
	from := yamlfile.Keys(&flagged)
	for key, field := range yamlfile.Keys(&config) {
		if c.Flags().Changed(key) {
			field.Set(from[key])
		}
	}
	return config, err
}
