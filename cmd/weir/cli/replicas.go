package cli

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/weirswitch/weir/controller"
	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/statedir"
)

func init() {
	topic("controller", "replicas", "The network's controllers, and whether this one is ready", api.ShowReplicas, func(s *sheet, all api.Replicas) {
		s.row("REPLICA", "ACTING", "SWITCHES", "FILES")
		for _, r := range all.Replicas {
			s.row(r.Number, r.Acting, r.Switches, r.Files)
		}
		s.row()
		s.row(fmt.Sprintf("this is replica %d, on the %s store: %s", all.Self, all.Store, cmp.Or(all.Why, "ready")))
	})
}

// storeFlags are those that find a controller's store.
func storeFlags(f *pflag.FlagSet, options *controller.Options) {
	f.StringVarP(&options.File, "config", "c", "network.yaml", "the network's `file`")
	f.StringVar(&options.StateDir, "state-dir", statedir.Default("controller"), "`folder` for the admin socket and the embedded store")
	f.StringVar(&options.Store, "store", "", "use this `etcd://HOST:PORT,.../PREFIX` in place of the file's store")
}

func backupCommands() []*cobra.Command {
	var options controller.Options
	backup := &cobra.Command{
		Use: "backup FILE", Short: "Write the controller's store to a file, whether it is running or not", Args: cobra.ExactArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			records, err := controller.Backup(c.Context(), options, args[0])
			if err == nil {
				fmt.Fprintf(c.OutOrStdout(), "wrote %d records to %s; it holds the network's keys, so keep it secret\n", records, args[0])
			}
			return err
		},
	}
	restore := &cobra.Command{
		Use: "restore FILE", Short: "Fill an empty store, embedded or in etcd, from a backup", Args: cobra.ExactArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			records, err := controller.Restore(options, args[0])
			if err == nil {
				fmt.Fprintf(c.OutOrStdout(), "restored %d records\n", records)
			}
			return err
		},
	}
	storeFlags(backup.Flags(), &options)
	storeFlags(restore.Flags(), &options)
	return []*cobra.Command{backup, restore}
}
