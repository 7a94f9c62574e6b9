# frozen_string_literal: true

# Sidekiq. The caller and each of two worker processes use their own node of GMU_RESP.

require "minitest/autorun"
require "sidekiq/api"
require_relative "jobs"

URLS = ENV.fetch("GMU_RESP").split(",").map { |address| "redis://#{address}" }
ENV["REDIS_URL"] = URLS[0]
WORKERS = URLS[1, 2].map { |url| spawn({ "REDIS_URL" => url }, "sidekiq", "--require", "#{__dir__}/jobs.rb") }

Minitest.after_run do
  WORKERS.each { |pid| Process.kill("TERM", pid) }
  abort "a worker did not end cleanly" unless WORKERS.map { |pid| Process.wait2(pid).last }.all?(&:success?)
end

class SidekiqTest < Minitest::Test
  # In seconds. It only ends a test that hangs.
  PATIENCE = 90

  def wait_until(what)
    deadline = Time.now + PATIENCE
    until (found = yield)
      flunk "gave up waiting until #{what}" if Time.now > deadline
      sleep 0.05
    end
    found
  end

  def recorded(list)
    Sidekiq.redis { |redis| redis.lrange(list, 0, -1) }.map(&:to_i)
  end

  def setup
    wait_until("both workers have registered") { Sidekiq::ProcessSet.new.size == 2 }
  end

  def test_every_job_runs_once
    100.times { |number| Record.perform_async("sidekiq:numbers", number) }
    Record.perform_bulk((100...500).map { |number| ["sidekiq:numbers", number] })
    wait_until("the jobs have run") { recorded("sidekiq:numbers").size >= 500 }
    assert_equal (0...500).to_a, recorded("sidekiq:numbers").sort
    wait_until("the statistics count them") { Sidekiq::Stats.new.processed >= 500 }
    assert_equal 0, Sidekiq::Queue.new.size
  end

  def test_a_scheduled_job_runs_only_when_it_is_due
    distant = Record.perform_in(3600, "sidekiq:scheduled", 1)
    Record.perform_in(1, "sidekiq:scheduled", 2)
    wait_until("the job that is due has run") { recorded("sidekiq:scheduled").any? }
    assert_equal [2], recorded("sidekiq:scheduled")
    assert_equal [distant], Sidekiq::ScheduledSet.new.map(&:jid)
  end

  def test_a_failed_job_is_kept_for_a_retry
    id = FailOnce.perform_async("sidekiq:attempts")
    kept = wait_until("the job has failed") { Sidekiq::RetrySet.new.find_job(id) }
    assert_equal "not yet", kept["error_message"]
    kept.retry
    wait_until("the job has run again") { Sidekiq.redis { |redis| redis.get("sidekiq:attempts") } == "2" }
    assert_equal 0, Sidekiq::RetrySet.new.size
  end
end
