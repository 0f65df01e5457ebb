# Every shipped model, each under the protocol that it was published with. Missing downloads give way to generated data.
#   lightning-fit leaderboard runs/all --suite all
shipped: true
