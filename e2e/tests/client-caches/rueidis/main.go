// Prints the value of each key on its input, by way of rueidis's cache.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/rueidis"
)

func main() {
	client, err := rueidis.NewClient(rueidis.MustParseURL(os.Args[1]))
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		value, err := client.DoCache(context.Background(), client.B().Get().Key(input.Text()).Cache(), time.Hour).ToString()
		if err != nil {
			value = "failed: " + err.Error()
		}
		fmt.Println(value)
	}
}
