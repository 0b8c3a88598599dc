// Command ycsb runs go-ycsb's core workload through its Redis driver, and fails
// on the first error. It is a module of its own because go-ycsb's command links
// the drivers of some twenty databases.
//
//	ycsb redis.addr=127.0.0.1:6381 redis.datatype=string threadcount=1 recordcount=100 operationcount=100
package main

import (
	"context"
	"log"
	"os"
	"strings"

	"github.com/magiconair/properties"
	_ "github.com/pingcap/go-ycsb/db/redis"
	"github.com/pingcap/go-ycsb/pkg/measurement"
	_ "github.com/pingcap/go-ycsb/pkg/workload"
	"github.com/pingcap/go-ycsb/pkg/ycsb"
)

func main() {
	settings := properties.MustLoadString(strings.Join(os.Args[1:], "\n"))
	measurement.InitMeasure(settings)
	workload, err := ycsb.GetWorkloadCreator("core").Create(settings)
	check(err)
	db, err := ycsb.GetDBCreator("redis").Create(settings)
	check(err)
	ctx := db.InitThread(workload.InitThread(context.Background(), 0, 1), 0, 1)
	for range settings.MustGetInt("recordcount") {
		check(workload.DoInsert(ctx, db))
	}
	for range settings.MustGetInt("operationcount") {
		check(workload.DoTransaction(ctx, db))
	}
	check(db.Close())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
