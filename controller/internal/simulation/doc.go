// Package simulation tests the modes that have a policy, each as a whole network in one goroutine.
//
// The controller's logic, the switch cores and the workers are the real ones, and they talk in
// real OpenFlow. The simulation supplies the clock, the cables, the hosts and the middleboxes,
// and delivers messages and frames in a seeded order. It also stands in for a switch's manager:
// it finds neighbors, and puts the core of the controller's mode in place.
package simulation
