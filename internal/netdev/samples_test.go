package netdev

import "testing"

func TestSampleJournal(t *testing.T) {
	j, err := readJournal("testdata/v1/device.json")
	if err != nil || j.Name != "desk" || j.identity != (identity{"00000000-0000-4000-8000-000000000000", 21863, 2}) ||
		len(j.Before) != 5 || j.Before[0] != (setting{kindLink, "arp", 1}) {
		t.Fatal(j, err)
	}
}
