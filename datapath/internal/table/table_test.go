package table

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"
)

func open(t testing.TB, flows int) *Table {
	memory, release, err := Plain(Sizes(flows))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(release)
	return New(flows, memory)
}

func nothing(ID, *Entry) {}

func TestAMillionFlowsFit(t *testing.T) {
	const flows = 1_000_000
	sizes, r := Sizes(flows), rand.New(rand.NewPCG(1, 1))
	// Beside each entry the datapath keeps a pointer and two totals.
	if size := sizes.Entries*int(unsafe.Sizeof(Entry{})+24) + sizes.Buckets*int(unsafe.Sizeof(bucket{})); size > 256e6 || unsafe.Sizeof(Entry{}) != 192 {
		t.Errorf("the table takes %d bytes", size)
	}
	for name, next := range map[string]func(int) Key{
		"random":      func(int) Key { return Key{r.Uint64(), r.Uint64(), r.Uint64(), r.Uint64()} },
		"consecutive": func(i int) Key { return Key{2: uint64(i&1023) << 48, 3: uint64(i>>10) << 48} },
	} {
		table, evicted := open(t, flows), 0
		for i := range flows {
			k := next(i)
			if id, victim := table.Insert(1, &k, 0, nothing); id == 0 || victim != 0 {
				evicted++
			}
		}
		if t.Logf("%s keys: %d evicted", name, evicted); evicted >= flows/1000 {
			t.Fail()
		}
	}
}

func TestAgreesWithAMapUnderConcurrentReaders(t *testing.T) {
	table, model := open(t, 512), map[Key]ID{}
	keyOf := func(n int) Key { return Key{0: uint64(n), 3: uint64(n) * 77, 9: uint64(n % 2)} }
	var reading sync.RWMutex // stands in for the datapath's grace period
	var done atomic.Bool
	var readers sync.WaitGroup
	for seed := range uint64(2) {
		readers.Go(func() {
			for r := rand.New(rand.NewPCG(seed, 2)); !done.Load(); {
				reading.RLock()
				for range 100 {
					k := keyOf(r.IntN(2000))
					if id := table.Lookup(1, &k); id != 0 && uint64(table.At(id).Out) != k[0] {
						t.Errorf("key %d found the action of %d", k[0], table.At(id).Out)
					}
				}
				reading.RUnlock()
			}
		})
	}
	defer readers.Wait()
	defer done.Store(true)
	var removed []ID
	r := rand.New(rand.NewPCG(3, 3))
	for now := range uint32(50_000) {
		k := keyOf(r.IntN(2000))
		id := table.Lookup(1, &k)
		if id != model[k] || table.Lookup(2, &k) != 0 || table.Len() != len(model) || len(model) > 512 {
			t.Fatalf("step %d: entry %d of %d, want %d of %d", now, id, table.Len(), model[k], len(model))
		}
		if id == 0 {
			model[k], id = table.Insert(1, &k, now, func(_ ID, e *Entry) { e.Out = uint16(k[0]) })
		} else {
			table.Remove(id)
		}
		if id != 0 {
			delete(model, table.At(id).Key)
			removed = append(removed, id)
		}
		if len(removed) == 90 {
			reading.Lock()
			for _, id := range removed {
				table.Free(id)
			}
			reading.Unlock()
			removed = nil
		}
	}
}

func TestABusyEntryOutlivesIdleOnes(t *testing.T) {
	table, busy := open(t, 4096), Key{1}
	r := rand.New(rand.NewPCG(4, 4))
	for i := range table.seed {
		table.seed[i] = r.Uint32()
	}
	for i := range uint32(20_000) {
		k := Key{uint64(i + 1)}
		if _, evicted := table.Insert(1, &k, i, nothing); evicted != 0 {
			table.Free(evicted)
		}
		table.At(1).Workers.Add(60)
	}
	if table.Lookup(1, &busy) != 1 || table.Len() != 4096 {
		t.Errorf("the busy entry is %d, among %d", table.Lookup(1, &busy), table.Len())
	}
}
