# frozen_string_literal: true

# What Sidekiq's workers run. Each job leaves a record in the store.

require "sidekiq"

# Sidekiq 6.4 pipelines commands in a way that its Redis client warns about at every call.
Redis.silence_deprecations = true

# Appends its number to a list.
class Record
  include Sidekiq::Job

  def perform(list, number)
    Sidekiq.redis { |redis| redis.rpush(list, number) }
  end
end

# Fails on its first attempt.
class FailOnce
  include Sidekiq::Job

  def perform(counter)
    raise "not yet" if Sidekiq.redis { |redis| redis.incr(counter) } == 1
  end
end
