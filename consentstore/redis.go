package consentstore

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/redisurl"
)

// RedisOptions describe a Store in Redis.
type RedisOptions struct {
	// Address is a redis://, redis+sentinel:// or redis+cluster:// URL; with rediss for TLS.
	Address string
	// Server names the index. Nodes that give the same one share it.
	Server string
	// MaxStaleness is the greatest Age at which any node trusts the index. A new
	// master's index is not complete until the old one's is older than that.
	// Zero means five seconds.
	MaxStaleness time.Duration
}

// OpenRedis returns a Store in Redis. It does not connect yet.
func OpenRedis(o RedisOptions) (Store, error) {
	address, err := redisurl.Parse(o.Address)
	if err != nil {
		return nil, err
	}
	prefix := fmt.Sprintf("consentgate:%s:%.8x:", redisFormat, sha256.Sum256([]byte(o.Server)))
	s := &redisStore{
		address: address, client: address.Client(), sentinels: address.Sentinels(),
		maxStaleness: cmp.Or(o.MaxStaleness, 5*time.Second), prefix: prefix, index: prefix + "index",
		queue: queue{waiting: make(chan struct{}, 1)},
	}
	go s.serve()
	return s, nil
}

type redisStore struct {
	address      *redisurl.Address
	client       redis.UniversalClient
	sentinels    []*redis.SentinelClient
	maxStaleness time.Duration
	prefix       string
	index        string // the hash's key
	witness      witness
	queue        queue
}

// Batches are small because a script holds up every look-up.
const recordBatch = 100

func (s *redisStore) Get(ctx context.Context, ids []string) (map[string]Record, error) {
	found := map[string]Record{}
	for some := range slices.Chunk(ids, 5*recordBatch) {
		if _, _, err := s.readRecords(ctx, some, found); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// readRecords adds the Records of the ids to found. It returns the ids' hashes
// and the homes that they point to, as putScript takes them.
func (s *redisStore) readRecords(ctx context.Context, ids []string, found map[string]Record) (hashes, homes []byte, err error) {
	for _, id := range ids {
		hashes = appendHash(hashes, idKey(id))
	}
	_, err = s.read(ctx, hashes, nil, func(i int, pointed, cells string) error {
		homes = append(binary.BigEndian.AppendUint32(homes, uint32(i)), pointed...)
		record, ok, err := findRecord(cells, ids[i])
		if ok {
			found[ids[i]] = record
		}
		return err
	})
	return hashes, homes, err
}

// Put merges here and swaps in Redis, so both stores share one merge.
func (s *redisStore) Put(ctx context.Context, records []Record) error {
	for batch := range slices.Chunk(records, recordBatch) {
		for tries, done := 0, false; !done; tries++ {
			if tries == 1000 { // no crowd of writers wins so often
				return errDamaged
			}
			var err error
			if done, err = s.swap(ctx, batch); err != nil {
				return err
			}
		}
	}
	return nil
}

// swap reports false if the records have to be merged again.
func (s *redisStore) swap(ctx context.Context, records []Record) (done bool, err error) {
	ids := make([]string, len(records))
	for i, record := range records {
		ids[i] = record.ID
	}
	olds, news := map[string]Record{}, make(map[string]Record, len(records))
	hashes, homes, err := s.readRecords(ctx, ids, olds)
	if err != nil {
		return false, err
	}
	for _, record := range records {
		old, again := news[record.ID]
		if !again {
			old = olds[record.ID]
		}
		news[record.ID] = merge(old, record)
	}
	var dropItems, addItems []any
	var dropPointers, addPointers []byte
	consents := 0
	for id, record := range news {
		record.ID = id // merge gives the empty Record if the first that comes is older still
		before, after := layout{}, layOut(record)
		if len(after.items[0]) > maxItem {
			return false, fmt.Errorf("a Consent and its keys take more than the index's limit of %d bytes", maxItem)
		}
		if old, ok := olds[id]; ok {
			if before = layOut(old); before.items[0] == after.items[0] {
				continue
			}
		}
		consents += inForce(record) - inForce(olds[id])
		for _, item := range without(before.items, after.items) {
			dropItems = append(dropItems, item)
		}
		for _, item := range without(after.items, before.items) {
			addItems = append(addItems, item)
		}
		dropPointers = append(dropPointers, strings.Join(without(before.pointers, after.pointers), "")...)
		addPointers = append(addPointers, strings.Join(without(after.pointers, before.pointers), "")...)
	}
	if len(addItems) == 0 {
		return true, nil
	}
	reply, err := s.run(ctx, putScript, slices.Concat([]any{hashes, homes, dropPointers, addPointers, consents, len(dropItems)}, dropItems, addItems)...)
	return len(reply) > 0, err
}

func (s *redisStore) Each(ctx context.Context, visit func(id string)) error {
	for cursor := uint64(0); ; {
		pairs, next, err := s.client.HScan(ctx, s.index, cursor, cellPrefix+"*", 1000).Result()
		if err != nil {
			return err
		}
		for pair := range slices.Chunk(pairs, 2) {
			err := eachItem(pair[1], func(it item) bool {
				if it.flags&flagExcerpt == 0 && it.terms[0] != formEmpty {
					visit(strings.Clone(unpack(it.id)))
				}
				return false
			})
			if err != nil {
				return err
			}
		}
		if cursor = next; cursor == 0 {
			return nil
		}
	}
}

func (s *redisStore) Count(ctx context.Context) (int, error) {
	count, err := s.client.HGet(ctx, s.index, "consents").Int()
	if errors.Is(err, redis.Nil) {
		return 0, nil
	}
	return count, err
}

func (s *redisStore) Share(ctx context.Context, name string, value []byte, ttl time.Duration) ([]byte, error) {
	key := s.prefix + "shared:" + name
	if value != nil {
		current, err := shareScript.Run(ctx, s.client, []string{key}, value, max(ttl.Milliseconds(), 1)).Text()
		return []byte(current), err
	}
	current, err := s.client.Get(ctx, key).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	return current, err
}

// Mark keeps 8 bytes of each name's digest, in one of 4,096 keys.
func (s *redisStore) Mark(ctx context.Context, name string, ttl time.Duration) (bool, error) {
	sum := sha256.Sum256([]byte(name))
	key := fmt.Sprintf("%smarks:%03x", s.prefix, binary.BigEndian.Uint16(sum[8:])>>4)
	return markScript.Run(ctx, s.client, []string{key}, sum[:8], ttl.Milliseconds()).Bool()
}

func (s *redisStore) Lock(ctx context.Context, names []string, holder string, ttl time.Duration) (bool, error) {
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = s.prefix + "{lock}:" + name // the braces keep them in one slot of a cluster
	}
	return lockScript.Run(ctx, s.client, keys, holder, ttl.Milliseconds()).Bool()
}

func (s *redisStore) Close() error {
	s.queue.close()
	err := s.client.Close()
	for _, sentinel := range s.sentinels {
		err = errors.Join(err, sentinel.Close())
	}
	return err
}
