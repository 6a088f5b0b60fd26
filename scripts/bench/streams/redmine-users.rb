# Made-up users browse Redmine through its own routes, and every statement that it sends for them is printed.
# The script `redmine` runs this.
pages, seed = ARGV.map { |argument| Integer(argument) }
random = Random.new(seed)
pick = ->(items) { items.sample(random: random) }
# Without prepared statements, Rails writes each value into the SQL.
ActiveRecord::Base.establish_connection(url: ENV.fetch('DATABASE_URL'), prepared_statements: false)
Rails.logger.level = :error
ActionController::Base.allow_forgery_protection = false
ActiveJob::Base.queue_adapter = :inline
Setting.notified_events = []

# People and projects are as active as their share of the recent issues.
recent = Issue.joins(:project).where(projects: { status: Project::STATUS_ACTIVE }, assigned_to_id: User.active.select(:id))
              .order(id: :desc).limit(20_000).to_a
password = SecureRandom.hex(12)
browsers = Hash.new do |known, user_id|
  user = User.find(user_id)
  user.update!(password: password)
  # What a first visit would create, and a replay could not create again.
  user.atom_key
  user.pref.save!
  known[user_id] = ActionDispatch::Integration::Session.new(Rails.application).tap do |browser|
    browser.post('/login', params: { username: user.login, password: password })
  end
end

list = ->(filters, more = {}) { { set_filter: 1, **filters, **more }.to_query }
word = ->(issue) { pick.(issue.subject.split) }
days = -> { pick.([7, 14, 30, 90, 365]) }
customer = ->(issue) { "Customer #{issue.project_id * 5 + random.rand(10)}" }
project = ->(issue) { "/projects/#{issue.project_id}" }

# How often each page is asked for, and its path for an issue that the user has at hand.
visits = [
  [22, ->(i) { "/issues/#{i.id}" }],
  [10, ->(i) { "#{project.(i)}/issues?#{list.({ status_id: 'o' }, page: 1 + random.rand(3))}" }],
  [8, ->(_) { '/my/page' }],
  [5, ->(i) { project.(i) }],
  [5, ->(_) { "/issues?#{list.({ status_id: 'o', assigned_to_id: 'me' }, sort: 'priority:desc,updated_on:desc')}" }],
  [3, ->(_) { "/issues?#{list.({ status_id: '*', watcher_id: 'me' }, sort: 'updated_on:desc')}" }],
  [3, ->(_) { "/issues?#{list.({ status_id: '*', updated_by: 'me', updated_on: ">t-#{days.()}" })}" }],
  [4, ->(i) { "#{project.(i)}/issues?#{list.({ status_id: '*', cf_1: customer.(i) })}" }],
  [3, ->(i) { "/issues?#{list.({ status_id: 'o', cf_2: pick.(%w[major critical]), tracker_id: i.tracker_id }, group_by: 'project')}" }],
  [3, ->(i) { "#{project.(i)}/issues?#{list.({ status_id: 'o', category_id: i.category_id || '!*' }, group_by: 'assigned_to', t: %w[estimated_hours spent_hours])}" }],
  [2, ->(i) { "#{project.(i)}/issues?#{list.({ status_id: 'o', blocked: '*' })}" }],
  [2, ->(i) { "#{project.(i)}/issues?#{list.({ status_id: 'c', closed_on: ">t-#{days.()}" }, sort: 'cf_1', c: %w[subject cf_1 last_updated_by])}" }],
  [3, ->(i) { "#{project.(i)}/issues?#{list.({ status_id: '*', subject: "~#{word.(i)}" })}" }],
  [3, ->(i) { "#{project.(i)}/search?#{{ q: "#{word.(i)} #{word.(i)}", issues: 1 }.to_query}" }],
  [3, ->(i) { "/issues/auto_complete?#{{ q: word.(i), project_id: i.project_id }.to_query}" }],
  [3, ->(i) { "/activity?#{{ user_id: i.assigned_to_id }.to_query}" }],
  [2, ->(i) { "/users/#{i.author_id}" }],
  [2, ->(i) { "#{project.(i)}/issues/report" }],
  [3, ->(_) { "/time_entries?#{list.({ user_id: 'me', spent_on: ">t-#{days.()}" })}" }],
  [3, ->(i) { "#{project.(i)}/time_entries/report?#{list.({ spent_on: ">t-#{days.()}" }, criteria: [pick.(%w[user version category cf_2])], columns: 'month')}" }],
  [6, :note]
].flat_map { |weight, visit| [visit] * weight }

is_browsing = false
ActiveSupport::Notifications.subscribe('sql.active_record') do |*, event|
  next if !is_browsing || event[:cached] || %w[SCHEMA TRANSACTION].include?(event[:name])

  puts "#{event[:sql].strip};"
end

statuses = Hash.new(0)
pages.times do
  issue = pick.(recent)
  browser = browsers[issue.assigned_to_id]
  visit = pick.(visits)
  path = visit == :note ? "/issues/#{issue.id}" : visit.(issue)
  is_browsing = true
  status = visit == :note ? browser.patch(path, params: { issue: { notes: "Checked the #{word.(issue)}" } }) : browser.get(path)
  is_browsing = false
  abort "#{path} failed with status #{status}." if status >= 500 || browser.response.location&.include?('/login')
  statuses[status] += 1
end
warn "Pages by status: #{statuses}"
